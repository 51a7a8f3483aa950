"""The discrete problem, restricted to functions that are a polynomial on each element."""

from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain._memory import require_memory
from paulitrain.grid.pieces import PiecewisePolynomial
from paulitrain.methods.elements.mesh import Mesh
from paulitrain.methods.elements.space import Integrals, outgoing_flux
from paulitrain.problems.fitted import FittedCoefficient
from paulitrain.problems.scaled import ScaledProblem
from paulitrain.train import chain, piecewise
from paulitrain.train.chain import Cores

# At the highest degree: an element's modes in this mesh and the one before; and a state's unknowns,
# integrals and polynomials. Together they are about twice the measured peak.
_BYTES_PER_ELEMENT = 5000
_BYTES_PER_ELEMENT_AND_STATE = 600


def check_memory(elements: int, count: int) -> None:
    size = elements * (_BYTES_PER_ELEMENT + _BYTES_PER_ELEMENT_AND_STATE * count)
    require_memory(size, f"{count} states on {elements} elements", "ask for a smaller k")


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


class ElementSpace:
    def __init__(
        self, problem: ScaledProblem, mesh: Mesh, coarser: "ElementSpace | None" = None
    ) -> None:
        """Elements that `coarser` has too are not assembled again."""
        self.problem, self.mesh = problem, mesh
        self.starts, self.sizes = mesh.starts, mesh.sizes
        self._native: _core.Space = _core.Space(
            [c.approximation.polynomial for c in (problem.inverse_p, problem.q, problem.w)],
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
        # The derivative is as rough as p, but the flux is smooth.
        self._smooth_flux = bool(problem.inverse_p.approximation.subgrid.any())

    def integrals(self, vectors: Array, values: Array) -> Integrals:
        return Integrals(
            *self._native.integrals(vectors, values, self._smooth_flux, self.problem.threads)
        )

    def load(self, density: FittedCoefficient) -> Array:
        return self._native.load(density.approximation.polynomial, self.problem.threads)

    def functions(self, vectors: Array) -> list[PiecewisePolynomial]:
        n, all_series = self.problem.num_qubits, self._native.values(vectors, self.problem.threads)
        return [PiecewisePolynomial(n, self.starts, series) for series in all_series]

    def derivative(self, vector: Array, tol: float) -> Cores:
        problem, flux = self.problem, outgoing_flux(self, vector)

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
