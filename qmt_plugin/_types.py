"""Type aliases shared by all layers."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

ComplexArray: TypeAlias = NDArray[np.complex128]
RealArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.int64]
# Qibolab platforms may name their qubits.
Qubit: TypeAlias = int | str
Seed: TypeAlias = int | np.random.Generator | None
