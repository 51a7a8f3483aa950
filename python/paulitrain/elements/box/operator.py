"""The elements of a box as an operator with its loads: solved by factors, or by iteration."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from paulitrain._checks import EPSILON, Array
from paulitrain._runtime import cached
from paulitrain.elements.box.axis_space import Quantity
from paulitrain.elements.box.costs import Costs
from paulitrain.elements.box.dissection import Dissection
from paulitrain.elements.box.forms import Basis
from paulitrain.elements.box.separable import SeparablePart
from paulitrain.elements.box.system import Pencil, System
from paulitrain.elements.box.truncation import AxisModes
from paulitrain.linalg.gmres import gmres
from paulitrain.linalg.operators import LinearMap, deflate, norm
from paulitrain.linalg.tensors import adjoint, along_each, banded_if_faster
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.weak_form import SELF_ADJOINT_KINDS, SIDES, Term, WeakForm, along_axis

# All of these are tuned. Past this contrast in p or w, or this many holes, factors beat an
# iteration even for one solve. In three dimensions they cost far more, and need the second
# contrast.
_MAX_CONTRAST, _MAX_HOLES = {1: 4, 2: 4, 3: 1e3}, 3
# GMRES restarts after so many steps, and gives up after so many restarts.
_RESTART, _RESTARTS = 40, 10
# Where the preconditioner is exact, GMRES only mends round-off, and a mesh leaves little room for
# its vectors. They then hold up to this many numbers, but there are at least the second count.
_EXACT_NUMBERS, _LEAST_RESTART = 1 << 26, 3
# Its last correction is this share of the accuracy, over the contrast, but at least the second.
_ACCURACY_SHARE, _LEAST_TOL = 0.01, 20 * EPSILON
# A conserved constant is given this level, in natural units, so that the operator has an inverse.
_LEVEL_OF_CONSTANT = 1e-3
# Factors misplace a level by this over an element's width, unless it lies within the second count
# of its widths from a Dirichlet side, where u is small. If that matters, solves are corrected.
_CANCELLATION, _BESIDE_A_WALL = 50 * EPSILON, 100


class Measure:
    """Root mean squares outside the holes, without the weight."""

    def __init__(self, system: System, bases: Sequence[Basis], slope: int | None = None) -> None:
        """Measure u, or with `slope` its slope along that axis."""
        self.shape = [basis.dimension for basis in bases]
        self._tables, places = [], []
        for axis, basis in enumerate(bases):
            kind: Quantity = "slope" if axis == slope else "value"
            roots = np.sqrt(basis.space.weights(kind))[:, None]
            self._tables.append(banded_if_faster(roots * basis.table(kind)))
            places.append(basis.space.rule(kind).points)
        self._is_outside = system.grid.is_outside_holes(np.ix_(*places)) if system.holes else None

    def __call__(self, vector: Array) -> float:
        values = along_each(self._tables, vector.reshape(self.shape))
        return norm(values if self._is_outside is None else values * self._is_outside)


def _ratio(values: Array) -> float:
    return float(values.max() / values[values > 0].min())


def _contrast(system: System) -> float:
    """Return the largest ratio within any one p or w, on a lattice."""
    p, _, w = system.coefficients.lattice
    return max(map(_ratio, [*p, w]))


def _level_round_off(system: System) -> float:
    """Estimate it for an assembled stiffness, whose entries cancel at narrow or stiff places."""
    narrowest = 1.0
    for mesh, line in zip(system.meshes, system.grid.lines, strict=True):
        distances = mesh.vertices[1:], line.size - mesh.vertices[:-1]
        is_counted = np.ones(len(mesh.sizes), bool)
        for end, distance in zip(line.ends, distances, strict=True):
            is_counted &= (end != "dirichlet") | (distance > _BESIDE_A_WALL * mesh.sizes)
        narrowest = np.min(mesh.sizes / line.size, where=is_counted, initial=narrowest)
    p, _, w = system.coefficients.lattice
    speeds = [p_of_axis / w for p_of_axis in p]
    return _CANCELLATION / narrowest * max(map(_ratio, speeds))


@dataclasses.dataclass(eq=False)
class BoxOperator:
    system: System
    costs: Costs
    dtype: np.dtype
    accuracy: float  # the relative error to which iterations go
    temperature: float  # see SeparablePart
    duration: float  # the time over which an error in a level acts
    expects_many_solves: bool
    # The steps of all its iterations, and the largest relative correction that one left undone.
    iterations: int = 0
    shortfall: float = 0.0

    def __post_init__(self) -> None:
        system = self.system
        self.pencil, self.size = Pencil(system, system.elements), math.prod(system.shape)
        self.separable = SeparablePart(system, self.temperature, max(1 / self.duration, 1.0))
        self.modes = AxisModes(system, self.separable, self.dtype)

    def mass(self, vector: Array) -> Array:
        return self.pencil.images([self.pencil.mass], vector).ravel()

    def apply(self, vector: Array, shift: float = 0.0) -> Array:
        total = self.pencil.images(self.pencil.stiffness, vector).ravel()
        return total - shift * self.mass(vector) if shift else total

    @cached
    def measure(self) -> Measure:
        return Measure(self.system, self.system.elements)

    def norm(self, vector: Array) -> float:
        return self.measure(vector)

    def constant(self) -> Array:
        ones = np.ix_(*(space.interpolation()[1].sum(axis=1) for space in self.system.spaces))
        return np.ravel(math.prod(ones)).astype(self.dtype)

    def plain_weights(self) -> Array:
        """Return the quadrature rule's weights at every point."""
        return np.asarray(math.prod(np.ix_(*(s.weights("value") for s in self.system.spaces))))

    def weights_of(self, parts: Sequence[Coefficient]) -> Array:
        """Return the weights of the function with those real and imaginary parts."""
        system, count = self.system, len(self.system.spaces)
        total: Array = np.zeros([1] * count)
        for part, unit in zip(parts, (1, 1j), strict=False):
            weighted = system.weighted(Term.of_values(part, count))
            total = total + unit * system.at_every_point(weighted)
        return total

    def load(self, weights: Array) -> Array:
        if not weights.any():
            return np.zeros(self.size)
        tests = [banded_if_faster(adjoint(space.table("value"))) for space in self.system.spaces]
        return self.system.zero_holes(along_each(tests, weights)).ravel()

    def _side_load(self, parts: Sequence[Coefficient], axis: int, side: int) -> tuple[Array, float]:
        system, count = self.system, len(self.system.spaces)
        trace, values = along_axis(SIDES[side], axis, count), along_axis("value", axis, count)
        tests = [
            adjoint(space.table(kind)) for space, kind in zip(system.spaces, trace, strict=True)
        ]
        load: Array = np.zeros(self.size)
        size = 0.0
        for part, unit in zip(parts, (1, 1j), strict=False):
            # The outermost cells take it in, as a source over their width.
            weighted = system.weighted(Term(part, trace, values), system.grid.lines[axis].grid.h)
            weights = system.at_every_point(weighted)
            load = load + unit * system.zero_holes(along_each(tests, weights)).ravel()
            size += np.abs(weights).sum()
        return load, size

    def inflow_load(
        self, inflows: Mapping[tuple[int, int], Sequence[Coefficient]]
    ) -> tuple[Array, float]:
        """Return the load of what flows in through those sides, and the total of its size."""
        total: Array = np.zeros(self.size)
        total_size, unit = 0.0, self.system.coefficients.energy_unit
        for place, parts in inflows.items():
            load, size = self._side_load(parts, *place)
            total, total_size = total + load / unit, total_size + size / unit
        return total, total_size

    def random_load(self) -> Array:
        weights = self.system.at_every_point(self.system.mass)
        values = np.random.default_rng(0).uniform(-0.5, 1, weights.shape)
        return self.load(weights * values).astype(self.dtype)

    def mean_energy(self, vector: Array) -> float:
        return sum(self.term_energies(vector))

    def term_energies(self, vector: Array) -> list[float]:
        """Return the real part of each term's Rayleigh quotient."""
        mass, core = np.vdot(vector, self.mass(vector)).real, vector.reshape(1, *self.system.shape)
        return [np.vdot(vector, form.apply(core)).real / mass for form in self.pencil.stiffness]

    def for_krylov(self) -> "BoxOperator":
        return self

    @cached
    def _form(self) -> WeakForm:
        """The problem's weak form, without the terms that are zero on this mesh."""
        terms = tuple(weighted.term for weighted in self.system.stiffness if weighted.weights.any())
        return WeakForm(terms, self.system.mass.term)

    @cached
    def is_definite(self) -> bool:
        """Whether the signs of the coefficients show that no level is negative."""
        signed = self.system.of_kind("potential") + self.system.of_kind("robin")
        is_known = self._form.has_only(*SELF_ADJOINT_KINDS, "absorption")
        return is_known and all(term.weights.min() >= 0 for term in signed)

    @cached
    def is_hermitian(self) -> bool:
        return self._form.is_hermitian

    @cached
    def is_conserving(self) -> bool:
        """Whether the integral of w u is kept. Without a drift, a constant is then steady."""
        lines = self.system.grid.lines
        if self.system.holes or any("dirichlet" in line.ends for line in lines):
            return False
        has_bloch_phase = any(abs(line.bloch_factor - 1) > 100 * EPSILON for line in lines)
        # A term without a slope of the test function would change the total. Any but a drift needs
        # a slope of u too, or its adjoint would.
        has_only_slopes = all(
            "slope" in t.test and ("slope" in t.trial or t.is_drift) for t in self._form.stiffness
        )
        return has_only_slopes and not has_bloch_phase

    @cached
    def has_drift(self) -> bool:
        return bool(self._form.of_kind("drift"))

    @cached
    def can_factor(self) -> bool:
        return self.costs.factored_cost(self.system.meshes, 1) <= 1

    @cached
    def wants_factors(self) -> bool:
        system, axes = self.system, len(self.system.spaces)
        if self.separable.is_exact and _contrast(system) < _MAX_CONTRAST[3]:
            return False
        is_costly = self.expects_many_solves or not self.is_definite
        is_hard = _contrast(system) > _MAX_CONTRAST[axes] or len(system.holes) > _MAX_HOLES
        return is_hard or (axes <= 2 and (is_costly or not self.is_hermitian))

    @cached
    def _are_factors_accurate(self) -> bool:
        """Whether solves by factors need no correction, over the whole time."""
        return _level_round_off(self.system) * max(self.duration, 1) <= self.accuracy

    def _factored(self, shift: float, is_definite: bool) -> LinearMap:
        self.costs.require_factors(self.system.meshes, 1)
        return Dissection(self.system, shift, is_definite).solve

    def _gmres(self, apply: LinearMap, precondition: LinearMap, load: Array) -> tuple[Array, float]:
        """Return the solution, and its relative error."""
        tol = max(_ACCURACY_SHARE * self.accuracy / self.system.coefficients.contrast, _LEAST_TOL)
        restart = _RESTART
        if self.separable.is_exact:
            restart = min(max(_EXACT_NUMBERS // self.size, _LEAST_RESTART), restart)
        found = gmres(apply, precondition, load.astype(self.dtype), tol, restart, _RESTARTS)
        self.iterations += found.products
        return found.solution, found.error

    def _iterated(self, apply: LinearMap, shift: float, is_definite: bool) -> LinearMap:
        """Invert `apply` by GMRES, with a rough inverse at that shift as preconditioner."""
        is_factored = self.wants_factors and self.can_factor
        rough = self._factored(shift, is_definite) if is_factored else self.separable.inverse(shift)

        def solve(load: Array) -> Array:
            nonlocal rough, is_factored
            solution, left = self._gmres(apply, rough, load)
            if left > self.accuracy and not is_factored and self.can_factor:
                rough, is_factored = self._factored(shift, is_definite), True
                return solve(load)
            self.shortfall = max(self.shortfall, left)
            return solution

        return solve

    def solver(self, shift: float) -> LinearMap:
        if self.wants_factors and self.can_factor and self._are_factors_accurate:
            return self._factored(shift, self.is_hermitian)
        return self._iterated(lambda vector: self.apply(vector, shift), shift, self.is_hermitian)

    def inverse(self) -> LinearMap:
        """Invert the stiffness. If it `is_conserving`, balance the load and give u a zero mean."""
        if not self.is_conserving:
            return self._iterated(self.apply, 0.0, is_definite=False)
        constant, plain = self.constant(), self.load(self.plain_weights())
        dual = self.mass(constant)
        force = _LEVEL_OF_CONSTANT * dual / np.vdot(constant, dual)
        solve = self._iterated(
            lambda u: self.apply(u) + np.vdot(dual, u) * force, -_LEVEL_OF_CONSTANT, False
        )
        steady = solve(force) if self.has_drift else constant

        def solve_balanced(load: Array) -> Array:
            u = solve(deflate(self, constant, load)[1])
            return np.asarray(u - np.vdot(plain, u) / np.vdot(plain, steady) * steady)

        return solve_balanced
