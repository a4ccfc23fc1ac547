"""The data plane: holding bundles, and handing them over while contacts are up."""
