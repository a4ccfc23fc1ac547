"""One node: routing and forwarding as state machines without I/O, and the thin shells around them."""
