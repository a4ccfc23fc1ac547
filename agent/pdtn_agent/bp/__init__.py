"""The standard protocols: BPv7 bundles (RFC 9171) over TCPCLv4 (RFC 9174). Nothing here knows of routes."""
