"""The maths of predictable DTNs: links, distributions, route updates and guarantees. No I/O."""
