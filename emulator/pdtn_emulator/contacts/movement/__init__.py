"""The format `positions`: from where nodes are to when they are within range.

`reading` has a file's rows read, a piece at a time, and turned into waypoints. `fixes` does that for positions that
were sampled, and decides when a node is absent. `tracks` keeps the waypoints on disk, and gives them back in order of
time, a slab at once. `proximity` finds a slab's contacts. So memory grows with the contacts, not with the file.
"""
