"""Names for the kinds of array that the package passes around."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

Numbers = Array | np.ndarray  # in NumPy where they are known while tracing, and else in JAX
Real = Numbers | float  # one number, or an array of them
Mask = Numbers | np.bool_ | bool  # a condition, for all entries or for each
Values = Numbers | np.number | complex | Sequence[Any]  # numbers as a user may write them
