"""The control plane: adverts, convergence, and plans for guarantees."""
