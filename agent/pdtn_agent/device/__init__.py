"""A node on a real device: the wall clock, real links, and a local socket for its user. It decides no route."""
