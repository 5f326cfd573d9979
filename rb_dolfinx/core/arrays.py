"""The array types of every layer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
# A NumPy scalar or array for each name.
Values = Mapping[str, Any]

EPSILON = float(np.finfo(float).eps)
