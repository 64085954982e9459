"""Names for the array types in signatures."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

Expression: TypeAlias = Any
"""A cvxpy expression or constraint. cvxpy is slow to import, so signatures do not name its types."""
