"""The part of a box's operator that is a sum over the axes, for sources and time."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from paulitrain._checks import EPSILON, Array
from paulitrain._runtime import cached
from paulitrain.elements.box.forms import Basis, Weighted
from paulitrain.elements.box.modes import AxisPencil, FastDiagonalisation, Modes
from paulitrain.elements.box.system import System
from paulitrain.linalg.tensors import adjoint, along_each, on_axis, other_axes, outer_sum
from paulitrain.problems.weak_form import SELF_ADJOINT_KINDS

# q is a sum over the axes if it misses one by no more than the rounding of the parts.
_POTENTIAL_ROUND_OFF = 64 * EPSILON
# A mean field gives every place at least this weight, so that it is defined everywhere.
_LEAST_WEIGHT = 1e-30
# Where it is not exact, the inverse keeps this share of a shift's size away from a pole.
_NEAREST = 1e-3


class SeparablePart:
    """On each axis, the operator restricted to functions of that axis alone.

    Their sum is the whole operator if the problem separates. Under a constant w, the rest of q is
    made least where it is under `temperature` above its bottom.
    """

    def __init__(self, system: System, temperature: float, lift: float) -> None:
        """The modes keep most digits at values of about `lift` and above."""
        self._system, self._temperature, self._shift = system, temperature, lift
        form = system.grid.form
        self._total_mass = float(self._marginal(system.mass, 0).sum())
        self._has_plain_mass = not system.mass.axes
        kinetic = form.of_kind("diffusion") + form.of_kind("robin")
        is_known = form.has_only(*SELF_ADJOINT_KINDS, "absorption")
        is_separable = is_known and all(set(term.axes) <= {term.axis} for term in kinetic)
        # Whether it lacks only a function that multiplies u, so that its modes are a good basis.
        self._is_kinetic_separable = self._has_plain_mass and is_separable
        self.lacks_only_q = self._is_kinetic_separable and not system.holes
        self._modes = functools.cache(self._axis_modes)

    def _marginal(self, term: Weighted, axis: int, others: Sequence[Array] = ()) -> Array:
        """Sum a term's weights over the other axes, on each of which they may get a factor."""
        rows: list[Array | None] = []
        for a, space in enumerate(self._system.spaces):
            row = others[a] if others else np.ones(term.weights.shape[a])
            if a not in term.axes and others:
                row = np.array([row @ space.weights("value")])
            rows.append(None if a == axis else row[None])
        summed = along_each(rows, term.weights).ravel()
        space = self._system.spaces[axis]
        return summed if axis in term.axes else summed * space.weights(term.test[axis])

    def _values(self, term: Weighted) -> Array:
        """Return a term's coefficient at the Gauss points."""
        spaces = self._system.spaces
        rules = (on_axis(spaces[a].weights("value"), a, len(spaces)) for a in term.axes)
        return np.asarray(term.weights / math.prod(rules))

    @cached
    def _potentials(self) -> list[Array]:
        """For each axis, its part of the potential, as weights for a total mass of 1."""
        axes = range(len(self._system.spaces))
        masses = [self._marginal(self._system.mass, a) / self._total_mass for a in axes]
        totals = [0 * mass for mass in masses]
        for term in self._system.of_kind("potential"):
            totals = list(map(np.add, totals, self._mean_fields(term, masses)))
        return totals

    def _mean_fields(self, term: Weighted, masses: Sequence[Array]) -> list[Array]:
        """Return a potential's mean along each axis, less a constant so that they add up to it."""
        spaces, axes = self._system.spaces, range(len(masses))
        factors = [np.ones(len(mass)) for mass in masses]
        if self._has_plain_mass and len(term.axes) > 1:
            heights = self._values(term)
            # A low quantile, and not the least, so that a pole does not take all the weight.
            depths = np.minimum(np.quantile(heights, 0.01) - heights, 0) / self._temperature
            density = np.exp(depths) + _LEAST_WEIGHT
            for a in term.axes:
                marginal = density.sum(axis=other_axes(density, a))
                factors[a] = marginal / (marginal @ spaces[a].weights("value"))
        means = [self._marginal(term, a, factors) / self._total_mass for a in axes]
        shared = means[0] @ factors[0] * (len(means) - 1) / len(means)
        return [mean - shared * mass for mean, mass in zip(means, masses, strict=True)]

    @cached
    def remainder(self) -> Array | None:
        """The potential that it lacks at every point, if it `lacks_only_q`; None for zero."""
        rest, spaces = np.zeros(()), self._system.spaces
        if potentials := self._system.of_kind("potential"):
            parts = [q / s.weights("value") for q, s in zip(self._potentials, spaces, strict=True)]
            rest = sum(map(self._values, potentials)) - outer_sum(parts)
            sizes = outer_sum(np.abs(part) + np.abs(part).min() for part in parts)
            rest = rest * np.any(np.abs(rest) > _POTENTIAL_ROUND_OFF * (sizes + self._temperature))
        rest = sum(map(self._values, self._system.of_kind("absorption")), rest)
        return np.broadcast_to(rest, [len(space.nodes) for space in spaces]) if rest.any() else None

    @property
    def is_exact_but_for_holes(self) -> bool:
        return self._is_kinetic_separable and self.remainder is None

    @property
    def is_exact(self) -> bool:
        return not self._system.holes and self.is_exact_but_for_holes

    def with_drift(self) -> list[Array] | None:
        """Return each axis's stiffness in its modes, if with their drifts they are all of it."""
        system, form = self._system, self._system.grid.form
        along_axes = [term for term in form.stiffness if term.kind != "potential"]
        has_known_terms = form.has_only(*SELF_ADJOINT_KINDS, "drift")
        if system.holes or not has_known_terms or not self._has_plain_mass:
            return None
        if any(set(term.axes) - {term.axis} for term in along_axes) or self.remainder is not None:
            return None
        matrices = []
        for axis, (space, modes) in enumerate(zip(system.spaces, self.modes(), strict=True)):
            matrix, basis = np.diag(modes.values), Basis(space, modes.columns)
            for term in system.of_kind("drift", axis):
                test, trial = basis.table(term.test[axis]), basis.table(term.trial[axis])
                weighted = adjoint(test) * self._marginal(term, axis)
                matrix = matrix + weighted @ trial / self._total_mass
            matrices.append(matrix)
        return matrices

    def _axis_modes(self, axis: int, mask: bytes) -> Modes:
        """Return those of the unknowns in a mask, which comes as bytes so that it can be a key."""
        system, total = self._system, self._total_mass
        # The moments of a rough w may be negative at a point.
        mass = np.abs(self._marginal(system.mass, axis)) / total
        terms = system.of_kind("diffusion", axis) + system.of_kind("robin", axis)
        kinetic = [(term.test[axis], self._marginal(term, axis) / total) for term in terms]
        pencil = AxisPencil(system.spaces[axis], kinetic, self._potentials[axis], mass)
        return pencil.accurate_modes(np.frombuffer(mask, bool), self._shift)

    def modes(self) -> list[Modes]:
        """Return those of each axis, with no regard to holes."""
        masks = (np.ones(size, bool).tobytes() for size in self._system.shape)
        return [self._modes(axis, mask) for axis, mask in enumerate(masks)]

    @cached
    def _diagonalisation(self) -> FastDiagonalisation:
        holes, shape = self._system.holes, self._system.shape
        return FastDiagonalisation(holes, shape, lambda a, kept: self._modes(a, kept.tobytes()))

    def inverse(self, shift: float | Array) -> Callable[[Array], Array]:
        """Return a solver for this operator less the shift. Around holes it is approximate.

        A column of shifts has one for each row of the loads.
        """
        size = np.abs(shift)
        least = EPSILON * (size + 1) if self.is_exact else _NEAREST * size + EPSILON
        inverse = self._diagonalisation
        gaps = (values - shift for values in inverse.eigenvalues)
        factors = [1 / np.where(np.abs(gap) < least, least, gap) / self._total_mass for gap in gaps]
        return lambda load: inverse.solve(load, lambda modal, box: modal * factors[box]).ravel()
