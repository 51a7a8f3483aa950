"""What every equation has to say of itself, what is asked of it, and what it gives back.

To add an equation, subclass `Equation` in a file of its own, as steady.py does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from paulitrain._checks import TINY, Array
from paulitrain._progress import Bar
from paulitrain.elements.box.separable import SeparablePart
from paulitrain.equations.discretization import Discretization, Hints, Solved
from paulitrain.functions.interface import Functions
from paulitrain.problems.sides import Side
from paulitrain.problems.sturm_liouville import Definition

# Errors are measured at up to this many times, evenly spread in order, and as many in scale.
_MEASURED = 8
# What is under this many times a frame's noise is no reason to refine the mesh.
_NOISE_MARGIN = 30
# A time in natural units has to be over this, to leave room for the shifts that it sets.
_LEAST_TIME = 1e-290


class Equation(ABC):
    name: str  # of the public function, for messages
    # What to say if the mesh is why the tolerance was missed.
    advice_on_line: str
    advice_on_box: str
    progress_unit = "meshes"
    has_time = True
    is_complex = False  # whether u is complex even for real data
    # Whether it damps fine detail. Errors in the data then fade, but corners make u singular.
    smooths = True
    # Whether it keeps the norm of u0. Time zero is then solved too, so that all frames agree.
    keeps_norm = False
    # Whether its steps in time need a check, even on an exact mesh.
    checks_steps = False
    # Whether its series take a source and boundary data that are constant in time.
    sums_sources = True
    may_split = False  # whether the split steps of `smooth_waves` solve it
    source_sign = 1.0  # of the source, where it stands on the other side from the stiffness
    # The energy around which the levels matter most, if that is not the lowest.
    central_energy: float | None = None

    @abstractmethod
    def solve(
        self, discretization: Discretization, times: Array, hints: Hints, bar: Bar
    ) -> Solved: ...

    def prepare(self, first: Discretization, task: "Task") -> tuple[Discretization, Hints]:
        """Return the mesh and the hints to start with, given a mesh that follows the data."""
        return first, Hints()

    def works_in_modes(self, separable: SeparablePart) -> bool:
        """Whether a solve on a box will cost only what work in the modes of each axis does."""
        return separable.is_exact

    def refusal(self, feature: str) -> ValueError:
        return ValueError(f"{self.name} cannot take {feature}")

    def check_zero_w(self) -> None:
        """Raise unless w may vanish."""
        if self.has_time:
            raise self.refusal("a w that vanishes")

    def check_complex_q(self) -> None:
        """Raise unless q may be complex."""
        return

    def check_drift(self) -> None:
        """Raise unless there may be a drift."""
        return

    def check_infinite_ends(self, definition: Definition) -> None:
        """Raise if no cut of this infinite interval can hold the solution."""
        return

    def check_solution(
        self,
        discretization: Discretization,
        solved: Solved,
        check: Callable[[], Solved],
        tol: float,
        is_first: bool,
    ) -> None:
        """Raise if the first mesh, or the last, shows that there is no solution.

        `check` returns the solution at a lower degree, which may cost a solve.
        """
        return

    def exposure(self, times: Array, response_times: Array) -> Array:
        """Return for how long an error in the energy acts: here, until u has responded to it."""
        return np.asarray(np.minimum(times, response_times))

    def indicator_weights(
        self, duration: float, response_times: Callable[[], Array]
    ) -> Array | float:
        """Return what takes the energy that each snapshot leaves out to a relative error."""
        return response_times()

    def least_sizes(self, noise: Array, tol: float) -> Array:
        """Return the norms under which frames of that noise need no relative accuracy."""
        return np.asarray(_NOISE_MARGIN * noise / tol)


class Task(NamedTuple):
    equation: Equation
    # Each is a number, a function of the coordinates, or values at the nodes.
    initial: Any
    source: Any
    boundary_values: Any
    times: Array  # ascending and distinct. An equation without time has one, which is 1.
    tol: float
    bar: Bar

    def in_natural_units(self, times: Array, value_unit: float) -> "Task":
        """Return the task as a discretisation takes it, for some of the user's times."""
        if not self.equation.has_time:
            return self
        with np.errstate(over="ignore"):
            natural = times * value_unit
        if not np.all(np.isfinite(natural) & ((np.abs(natural) > _LEAST_TIME) | (times == 0))):
            raise ValueError("times are past the range of float64 in this problem's own units")
        return self._replace(times=natural)

    @property
    def duration(self) -> float:
        return float(np.abs(self.times).max())

    @property
    def measured(self) -> Array:
        """The places in `times` at which errors are measured."""
        count, sizes = len(self.times), np.log(np.abs(self.times) + TINY)
        in_order = np.linspace(0, count - 1, min(count, _MEASURED)).round()
        scales = np.linspace(sizes.min(), sizes.max(), _MEASURED)
        in_scale = np.abs(sizes[:, None] - scales).argmin(axis=0)
        return np.union1d(in_order.astype(np.int64), in_scale)

    def between_measured(self, figures: Array) -> Array:
        """Extend figures for the measured times to all. Each takes its larger neighbour's."""
        every, places = np.arange(len(self.times)), self.measured
        before, after = np.searchsorted(places, every, "right") - 1, np.searchsorted(places, every)
        return np.asarray(np.maximum(figures[before], figures[after]))


class Result(NamedTuple):
    """u at one time."""

    function: Functions
    error: float
    is_met: bool
    advice: str  # for if it is not
    # Whether it is zero since the data were zero wherever they were sampled.
    saw_no_data: bool = False


def no_side_for_values() -> ValueError:
    return ValueError(
        "boundary_values has nowhere to apply: it needs a hole, or a Dirichlet or Robin boundary "
        "that has no value of its own"
    )


def side_takes_no_data(side: Side) -> ValueError:
    return ValueError(
        f"p vanishes or q is singular at the side that has {side.stated}, so it cannot take data. "
        "On the axis of a cylinder or the centre of a sphere, give Flux(0); otherwise end the "
        "domain just short of that place"
    )
