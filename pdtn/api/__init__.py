"""The jobs of the `pdtn` command as functions. Import them from `pdtn` itself.

`scenario` is a path, the name of a shipped scenario, or a dict with the keys of a scenario file.
`overrides` replaces any of its keys by dotted path, such as `{"routing.threshold": 0.1}`.
Times are seconds, or text such as `"30min"`.
"""
