"""The elements of one axis as an operator, with the loads of its data."""

import cmath
from collections.abc import Sequence

import numpy as np

from paulitrain import _core
from paulitrain._checks import EPSILON, TINY, Array
from paulitrain.elements.line.space import Space
from paulitrain.grid.pieces import PiecewisePolynomial
from paulitrain.linalg.operators import LinearMap
from paulitrain.problems.fitted import FittedCoefficient
from paulitrain.problems.scaled import ScaledProblem


def _is_conserving(problem: ScaledProblem) -> bool:
    """Whether the stiffness takes a constant to zero."""
    ends = problem.ends
    if ends.left or ends.right or abs(cmath.exp(1j * ends.phase) - 1) > 100 * EPSILON:
        return False
    return not (problem.is_complex or problem.q.polynomial(problem.is_nodal).coefficients.any())


class LineOperator:
    # Its solves are direct, and it needs no fast path.
    modes, can_factor, shortfall = None, True, 0.0
    has_drift = False

    def __init__(self, space: Space, is_complex: bool) -> None:
        """If it `is_complex`, so are all its loads and vectors."""
        self.space, self._is_complex = space, is_complex
        self.is_hermitian = not space.problem.is_complex
        self.is_conserving = _is_conserving(space.problem)
        none = np.zeros((len(space.starts), 0, 0))
        self._imaginary = space.imaginary_blocks() if space.problem.is_complex else none

    def mass(self, vector: Array) -> Array:
        return self.space.pencil.apply(0.0, 1.0, vector)

    def solver(self, shift: float) -> LinearMap:
        system = _core.ComplexSystem(self.space.pencil, self._imaginary)
        if not system.factor(shift, False):
            raise np.linalg.LinAlgError("the shift is an eigenvalue")
        return system.solve if self._is_complex else lambda load: system.solve(load).real.copy()

    def function(self, vector: Array) -> PiecewisePolynomial:
        return self.space.functions(vector[None])[0]

    def norm(self, vector: Array) -> float:
        return self.function(vector).norm()

    def zeros(self) -> Array:
        return np.zeros(self.space.dimension, complex if self._is_complex else float)

    def constant(self) -> Array:
        vector = self.zeros()
        vector[: 2 * len(self.space.starts) : 2] = 1
        return vector

    def at_ends(self, left: complex, right: complex) -> Array:
        """Return the load of two forces, on the first node and on the last."""
        load = self.zeros()
        for entry, force in zip(self.space.outer_values(load), (left, right), strict=True):
            entry += force
        return load

    def load(self, parts: Sequence[FittedCoefficient], is_weighted: bool) -> Array:
        """Return the load of the function with those real and imaginary parts, or of w times it."""
        load, problem = self.zeros(), self.space.problem
        outermost = np.array([0, (1 << problem.num_qubits) - 1])
        masses = is_weighted * np.array([problem.ends.left_mass, problem.ends.right_mass])
        for part, unit in zip(parts, (1, 1j), strict=False):
            load += unit * self.space.load(part, is_weighted)
            load += self.at_ends(*unit * masses * part.sample(outermost))
        return load

    def mean_energy(self, vector: Array) -> float:
        """Return the real part of the Rayleigh quotient."""
        if self.is_hermitian:
            load = self.space.pencil.apply(1.0, 0.0, vector)
        else:
            load = _core.ComplexSystem(self.space.pencil, self._imaginary).apply_stiffness(vector)
        return float(np.vdot(vector, load).real / (np.vdot(vector, self.mass(vector)).real + TINY))

    def for_krylov(self) -> "LineOperator":
        return _WithoutMassless(self.space, is_complex=True)


class _WithoutMassless(LineOperator):
    """Its solutions leave out the nodal differences that have no mass: those of single nodes.

    A Krylov space cannot see them, so their round-off would grow there without bound.
    """

    def solver(self, shift: float) -> LinearMap:
        solve, has_mass = super().solver(shift), np.ones(self.space.dimension, bool)
        has_mass[2 * np.flatnonzero(self.space.sizes == 1) + 1] = False
        return lambda load: solve(load) * has_mass
