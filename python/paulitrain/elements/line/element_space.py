"""The discrete problem, restricted to functions that are a polynomial on each element."""

from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain.elements.line.mesh import Mesh
from paulitrain.elements.line.space import Integrals, Space
from paulitrain.grid.pieces import PiecewisePolynomial
from paulitrain.problems.fitted import FittedCoefficient
from paulitrain.problems.scaled import ScaledProblem
from paulitrain.train import chain, piecewise
from paulitrain.train.chain import Cores

# Elements within 2**-10 of an end are there only because the end is singular.
_END_BITS = 10


class Summary(NamedTuple):
    """ElementSummary of cpp/elements/space.h, with an item for each element."""

    mass: Array
    compliance: Array
    largest_inverse_p: Array
    largest_q: Array
    largest_w: Array
    least_diffusivity: Array
    bottom: Array
    largest_mode_mass: Array


class ElementSpace(Space):
    def __init__(
        self, problem: ScaledProblem, mesh: Mesh, coarser: "ElementSpace | None" = None
    ) -> None:
        """Assemble the elements, except those that `coarser` has too."""
        self.problem, self.mesh = problem, mesh
        self.starts, self.sizes = mesh.starts, mesh.sizes
        self._native: _core.Space = _core.Space(
            problem.polynomials,
            problem.h,
            problem.ends,
            mesh.starts,
            mesh.degrees,
            coarser._native if coarser else None,
            problem.threads,
        )
        self.pencil = self._native.pencil
        self.summary = Summary(*self._native.summaries().T)
        self.masses, self.largest_w = self.summary.mass, float(self.summary.largest_w.max())
        self.dimension = int(np.sum(mesh.degrees + 1))
        self.capacity = int(np.sum(mesh.degrees[self.masses > 0]))
        # The derivative is as rough as p, but the flux is smooth.
        self._smooth_flux = bool(problem.inverse_p.approximation.subgrid.any())

    def integrals(self, vectors: Array, values: Array) -> Integrals:
        threads = self.problem.threads
        sums = self._native.integrals(vectors.real, values, self._smooth_flux, threads)
        if vectors.dtype.kind == "c":
            sums += self._native.integrals(vectors.imag, values, self._smooth_flux, threads)
        return Integrals(*sums)

    def imaginary_blocks(self) -> Array:
        imaginary_q = self.problem.imaginary_q.approximation.polynomial
        return self._native.potential_blocks(imaginary_q, self.problem.threads)

    def imaginary_q_and_w(self) -> tuple[Array, Array]:
        problem = self.problem
        functions = [part.approximation.polynomial for part in (problem.imaginary_q, problem.w)]
        edges = np.append(self.starts, 1 << problem.num_qubits)
        imaginary_q, w = _core.at_gauss_points(functions, edges, problem.threads)[1]
        return imaginary_q, w

    def load(self, density: FittedCoefficient, is_weighted: bool) -> Array:
        polynomial = density.approximation.polynomial
        return self._native.load(polynomial, is_weighted, self.problem.threads)

    def _summed(self, vectors: Array) -> Array:
        """Sum u near each end from its differences, so that a small u keeps its digits."""
        size, stop = 1 << self.problem.num_qubits, 2 * len(self.starts)
        left, right = np.searchsorted(self.starts, [size >> _END_BITS, size - (size >> _END_BITS)])
        if left < 2 and right + 2 > len(self.starts):
            return vectors
        vectors = vectors.copy()
        u, differences = vectors[:, :stop:2], vectors[:, 1 : stop - 1 : 2]
        # A wave's vectors lack the differences of single nodes. See LineOperator.for_krylov.
        is_lacking = (self.sizes[:-1] == 1) & (differences == 0)
        differences = np.where(is_lacking, np.diff(u), differences)
        u[:, 1:left] = u[:, :1] + np.cumsum(differences[:, : left - 1], axis=1)
        u[:, right:-1] = u[:, -1:] - np.cumsum(differences[:, right:][:, ::-1], axis=1)[:, ::-1]
        return vectors

    def functions(self, vectors: Array) -> list[PiecewisePolynomial]:
        n, threads, vectors = self.problem.num_qubits, self.problem.threads, self._summed(vectors)
        all_series = self._native.values(vectors.real, threads)
        if vectors.dtype.kind == "c":
            all_series = all_series + 1j * self._native.values(vectors.imag, threads)
        return [PiecewisePolynomial(n, self.starts, series) for series in all_series]

    def derivative(self, vector: Array, tol: float) -> Cores:
        problem, flux = self.problem, self.outgoing_flux(vector)

        def train(series: Array, at_last_node: float) -> Cores:
            series[0, -1] = at_last_node * np.eye(1, series.shape[2])
            function = PiecewisePolynomial(problem.num_qubits, self.starts, series[0])
            return piecewise.factor([function], tol)[0][0]

        if self._smooth_flux:
            fluxes = train(self._native.fluxes(vector, self.problem.threads), flux)
            return chain.multiply_truncated(
                chain.diagonal(problem.train(problem.inverse_p)), fluxes, tol
            )
        last = flux * self.summary.largest_inverse_p[-1]
        return train(self._native.derivatives(vector, self.problem.threads), last)
