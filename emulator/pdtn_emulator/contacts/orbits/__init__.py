"""The format `tle`: from orbital elements and ground stations to passes.

`tle` and `omm` each turn a file into element sets, in the keywords of OMM. `elements` makes satellites of those,
`satellite` says where one is, and `passes` when a station sees it.
"""
