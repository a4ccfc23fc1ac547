"""From a scenario file to the links, contacts and bundles of a run."""
