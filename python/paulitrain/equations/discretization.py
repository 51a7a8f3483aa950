"""What an equation may ask of one mesh, on a line or on a box. All is in natural units."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from paulitrain._checks import Array
from paulitrain.elements.box.forms import Basis
from paulitrain.elements.box.truncation import AxisModes
from paulitrain.linalg.krylov import EnergyBand
from paulitrain.linalg.operators import Frames, LinearMap, Operator, effort_of
from paulitrain.linalg.radau import TimedOperator


class MeshOperator(Operator, Protocol):
    shortfall: float  # the largest relative error that an iterative solve has left

    @property
    def modes(self) -> AxisModes | None: ...
    @property
    def can_factor(self) -> bool: ...
    @property
    def is_hermitian(self) -> bool: ...
    @property
    def is_conserving(self) -> bool: ...
    @property
    def has_drift(self) -> bool: ...
    def constant(self) -> Array: ...
    def mean_energy(self, vector: Array) -> float: ...
    def for_krylov(self) -> Operator: ...


class MeshInTime(TimedOperator, Protocol):
    edges: Array  # see StepRules
    bases: Sequence[Basis]  # of the lifted u
    drift_rate: float  # the largest b / p
    is_driven: bool  # whether it has a source or boundary data

    def at_zero(self, load: Array) -> Array: ...


class Hints(NamedTuple):
    """What one mesh learned of the spectrum, for the next to start from."""

    level: float = math.inf  # the lowest, but for that of a zero mode
    level_uncertainty: float = math.inf
    band: EnergyBand | None = None
    cuts: tuple[float, ...] = ()  # for each axis, the energy up to which u needs its modes
    needs_resolvent: bool = False
    peak: float = 0.0  # the largest norm that u had, where it was followed in steps


class Solved(NamedTuple):
    """What an equation returns."""

    frames: Frames
    hints: Hints
    bases: Sequence[Basis] = ()  # of the frames, unless they are in the mesh's unknowns
    initial_norm: float = 0.0
    # The relative error that errors in the levels cause, for each time or for all.
    sensitivity: Array | float = 0.0
    # A level so near to zero that the check has to agree on it.
    small_level: float | None = None
    imbalance: float = 0.0  # see Discretization.source_load


class NearestLevel(NamedTuple):
    """The level nearest to zero."""

    value: float
    error: float
    resolution: float  # it cannot be told from zero within this
    mode: Array | None = None  # if the mesh has to follow that, to tell


class Indicators(NamedTuple):
    total: float  # the norm of the terms that the mesh leaves out, relative to u
    by_element: Any  # for the discretisation's own `refined`


class Discretization(ABC):
    operator: MeshOperator
    # Sums, iterations and series go to the first relative error. Steps are cut only for the second.
    accuracy: float
    needed_accuracy: float
    is_check: bool  # whether it came from `coarsened`
    is_exact: bool  # whether it has an unknown for each node, and so no error of its own
    is_on_grid: bool  # whether a stencil is solved, and not the differential equation
    value_unit: float  # from its levels to the user's
    bottom: float  # about the least energy
    level_error: float | None = None  # that of the lowest level, if an eigensolver found it
    imbalance_uncertainty: float
    is_smooth: bool = False  # whether it is known to put no kink into a smooth u
    is_rough: bool = False  # whether any error may fall only as a power of the effort
    least_indicator: float = 0.0  # if its sums were too rough to show less
    cheap_target: float = math.inf  # to which indicators are taken while that costs little
    check_safety: float = 1.0  # an extra factor, where a lower degree shows little of the error
    may_stop_for_memory: bool = False  # whether a finer mesh that does not fit is just left out

    @abstractmethod
    def initial_load(self) -> tuple[Array, float]:
        """Return the load of w u0, less what `with_boundary_values` adds, and the norm of u0."""

    @abstractmethod
    def source_load(self) -> tuple[Array, float]:
        """Return the load of the source and the boundary values, and the source's imbalance.

        That is its total over the total of its size if the operator is conserving, and else zero.
        """

    @abstractmethod
    def source_samples(self) -> Array:
        """Return some of the source's values, as they were given."""

    def in_time(self) -> MeshInTime | None:
        """Return the operator and the loads at any time, if u has to be followed in steps.

        They then include the lifting function, and so does `initial_load`.
        """
        return None

    def with_boundary_values(self, solved: Solved) -> Solved:
        """Add the lifting function, if boundary values need one."""
        return solved

    @abstractmethod
    def inverse(self) -> LinearMap:
        """Invert the stiffness. If it is conserving, balance the load and give u a zero mean."""

    @abstractmethod
    def nearest_level(self, inverse: LinearMap) -> NearestLevel | None:
        """Return None if no level can be near zero, or if that cannot be told."""

    @abstractmethod
    def lowest_level(self, duration: float, hints: Hints) -> Hints:
        """Return hints whose `level` is good enough for that duration."""

    def level_guess(self) -> float:
        """Return a value that should lie below every level."""
        return self.bottom

    def zero_mode(self) -> Array | None:
        """Return the lowest mode, if its level is zero."""
        return self.operator.constant() if self.operator.is_conserving else None

    def norm_for(self, solved: Solved) -> Callable[[Array], float]:
        """Return the root mean square, as a function of a vector in the bases of `solved`."""
        return self.operator.norm

    @abstractmethod
    def indicators(self, solved: Solved, snapshots: Array) -> Indicators: ...

    @abstractmethod
    def input_errors(self, solved: Solved, norms: Array) -> Array:
        """Return the relative errors that no mesh mends, in measured frames of those norms."""

    def least_error(self, solved: Solved, norms: Array) -> float:
        """Return an error that no frame can get under, if that is known at no cost."""
        return 0.0

    def effort(self, frames: Frames) -> float:
        """Return the share that a solve took of the limits on size, or of about two minutes."""
        return effort_of(frames.steps, frames.vectors.shape[1])

    @abstractmethod
    def coarsened(self, hints: Hints) -> "Discretization":
        """Return the same mesh at a lower degree, for a check."""

    @abstractmethod
    def distances(self, solved: Solved, coarse: Any, check: Solved) -> list[float]:
        """Return the distances from the measured frames to those of a check on `coarse`."""

    @abstractmethod
    def refined(
        self, indicators: Indicators, target: float, hints: Hints, may_repeat: bool
    ) -> "Discretization | None":
        """Return the next mesh, or None if none fits or, unless it `may_repeat`, is any better."""

    def for_probing(self) -> "Discretization":
        """Return this mesh for a rough look at u0."""
        return self

    @abstractmethod
    def resolving(self, energy: float, hints: Hints) -> "Discretization":
        """Return a first mesh that follows oscillations of that energy, wherever u0 can get to."""
