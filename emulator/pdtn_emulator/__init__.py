"""Many nodes at once: from a scenario file to a run and its results.

Its rooms import one way, in the order that docs/architecture.md lists and the contracts in pyproject.toml hold. To
follow a run, begin at `jobs/run.py`.
"""
