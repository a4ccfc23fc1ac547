"""Array types, and the tolerance within which two probabilities or values are equal."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Flags = NDArray[np.bool_]

TOLERANCE = 1e-9
