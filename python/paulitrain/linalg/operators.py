"""What the series in time ask of an operator, and what they give back.

Vectors are flat. A *load* is a right-hand side: a matrix times a vector.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from paulitrain._checks import Array
from paulitrain._memory import require_memory

LinearMap: TypeAlias = Callable[[Array], Array]

# Once u has fallen under this share of u0, the tolerance is relative to that, since errors made
# early need not die away with u.
FADED = 1e-3
# Tuned: a frame is kept this many times over, in two meshes and on its way to a result.
_FRAME_COPIES = 3
# Tuned: steps times unknowns in about two minutes, and the unknowns that a step's overhead is
# worth.
_TWO_MINUTES, _STEP_OVERHEAD = 6e8, 1000
# At this shift the stiffness has no say.
_ONLY_MASS = 1e32
# SciPy 1.11 has another name for it.
_RTOL = "rtol" if "rtol" in inspect.signature(scipy.sparse.linalg.cg).parameters else "tol"


class Operator(Protocol):
    """A stiffness matrix and a mass matrix."""

    def mass(self, vector: Array) -> Array: ...

    def solver(self, shift: float) -> LinearMap:
        """Invert stiffness - shift * mass. A level below the shift may raise LinAlgError."""

    def norm(self, vector: Array) -> float:
        """Return the root mean square of u, without the weight."""


class Tolerances(NamedTuple):
    """Relative errors: the one that is worth a little more work, and the one that is worth any."""

    wanted: float
    needed: float


class Frames(NamedTuple):
    """u at each time is its vector times exp(log_scale), so that a decay cannot underflow."""

    vectors: Array
    log_scales: Array
    noise: Array  # each vector's error from round-off and from the steps in time
    snapshots: Sequence[Array] = ()  # of about unit norm, to show where u was between the times
    steps: int = 1  # the solves or products that it took
    step_error: float = 0.0  # the largest relative error of a Krylov step

    @classmethod
    def exact(cls, vectors: Array, snapshots: Sequence[Array] = ()) -> "Frames":
        return cls(vectors, np.zeros(len(vectors)), np.zeros(len(vectors)), snapshots)

    def scaled(self, factor: float) -> "Frames":
        return self._replace(log_scales=self.log_scales + math.log(factor))


def norm(array: Array) -> float:
    """Return the 2-norm, with neither overflow nor underflow."""
    return float(scipy.linalg.norm(array.ravel(), check_finite=False))


def to_tolerance(relative: float, **others: Any) -> dict[str, Any]:
    """Return the options that ask SciPy's iterative solvers for that relative residual."""
    return {_RTOL: relative, "atol": 0.0, **others}


def room_for_frames(count: int, size: int, itemsize: int) -> None:
    require_memory(
        _FRAME_COPIES * count * size * itemsize,
        f"keeping {count} times on a mesh of {size} unknowns",
        "ask for fewer times at once, or raise tol",
    )


def effort_of(steps: float, unknowns: int) -> float:
    """Return the time that the steps take, in units of about two minutes."""
    return steps * (unknowns + _STEP_OVERHEAD) / _TWO_MINUTES


def deflate(operator: Operator, mode: Array, load: Array) -> tuple[complex, Array]:
    """Return how much of a mode the load holds, and the load without that."""
    mode_load = operator.mass(mode)
    amount = np.vdot(mode, load) / np.vdot(mode, mode_load).real
    return amount, load - amount * mode_load


def projected(operator: Operator, load: Array) -> tuple[Array, float]:
    """Solve mass @ u = load. Return u as a complex vector of norm 1, and the norm that it had."""
    size = float(np.abs(load).max())
    vector = operator.solver(-_ONLY_MASS)(load * (_ONLY_MASS / size))
    length = operator.norm(vector)
    return vector / length + 0j, size * length
