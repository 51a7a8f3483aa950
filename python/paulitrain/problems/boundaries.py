"""Conditions at the ends of the interval."""

import dataclasses
import math
from typing import Any, TypeAlias

from paulitrain._checks import check_real


@dataclasses.dataclass(frozen=True)
class Robin:
    """The condition ``alpha * u + beta * p * u' = 0``, with u' towards larger x at both ends.

    Examples
    --------
    >>> Robin(2, 1)
    Robin(alpha=2.0, beta=1.0)
    """

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        for name in ("alpha", "beta"):
            object.__setattr__(self, name, check_real(name, getattr(self, name)))
        if not self.alpha and not self.beta:
            raise ValueError("alpha and beta are both zero, which is no condition")


End: TypeAlias = str | Robin


def parse_boundary(boundary: Any) -> tuple[End, End]:
    is_pair = isinstance(boundary, tuple | list) and len(boundary) == 2
    left, right = boundary if is_pair else (boundary, boundary)
    for end in (left, right):
        if not isinstance(end, Robin) and end not in ("dirichlet", "neumann", "periodic"):
            raise ValueError(
                f"boundary is {boundary!r}; choose 'dirichlet', 'neumann', 'periodic', or a "
                "(left, right) pair of 'dirichlet', 'neumann' and Robin(alpha, beta)"
            )
    if (left == "periodic") != (right == "periodic"):
        raise ValueError(f"boundary is {boundary!r}; 'periodic' applies to both ends or neither")
    return left, right


def offset(end: End) -> float:
    """How far the end lies beyond the outermost node, in units of h."""
    return 1.0 if end == "dirichlet" else 0.5


def end_stiffness(end: End, outward: int, compliance: float) -> float:
    """The flux that leaves through an end, per unit of u at the outermost node.

    `compliance` is the integral of 1 / p from that node to the end.
    """
    if not isinstance(end, Robin):
        return 1 / compliance if end == "dirichlet" else 0.0
    if not end.alpha or math.isinf(compliance):
        return 0.0
    total = compliance + outward * end.beta / end.alpha
    if total == 0:
        raise ValueError(f"boundary {end} is singular on this grid; use another number of qubits")
    return 1 / total
