"""A discrete problem in its natural units, which is what every method takes.

Lengths are in units of the interval, and p and w in units of their medians. So SI units are as
accurate as any others.
"""

import math
from collections.abc import Callable

import numpy as np

from paulitrain._checks import Array
from paulitrain._runtime import cached
from paulitrain.grid.target import PROBE_BITS, scattered
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.discrete import Discrete, Ends
from paulitrain.problems.fitted import FittedCoefficient
from paulitrain.train.chain import Cores
from paulitrain.train.functions import SMALL_QUBITS

# The medians are over 2**8 nodes.
_MEDIAN_BITS = 8
# Up to here, taking every node costs a few seconds. It replaces a fit that is unresolved, or whose
# pieces have fewer nodes on average than a polynomial has terms.
_MAX_NODAL_QUBITS = 22
_NODES_PER_PIECE = 16


def _median(given: Coefficient, sample: Callable[[Array], Array], num_qubits: int) -> float:
    if given.constant is not None:
        return given.constant
    return float(np.median(sample(scattered(num_qubits, _MEDIAN_BITS, 0))))


class ScaledProblem:
    def __init__(self, discrete: Discrete, threads: int, source: Coefficient | None = None) -> None:
        self.discrete, self.threads, grid = discrete, threads, discrete.grid
        self.num_qubits = n = grid.num_qubits
        self.h = 1 / (len(grid) - 1 + sum(grid.offsets))
        self.length = length = grid.interval[1] - grid.interval[0]
        p_unit = _median(discrete.p, discrete.p_after, n)
        self.w_unit = w_unit = _median(discrete.w, discrete.w_at, n)
        q_unit = p_unit / length / length
        self.value_unit = q_unit / w_unit
        if not 0 < self.value_unit < math.inf:
            raise ValueError("p / (w * length**2) is past the range of float64; change the units")
        left, right, coupling = (term * length / p_unit for term in discrete.ends[:3])
        self.ends = Ends(left, right, coupling, discrete.ends.periodic)

        def fitted(
            given: Coefficient,
            sample: Callable[[Array], Array],
            floor: Callable[[], float] | None = None,
        ) -> FittedCoefficient:
            return FittedCoefficient(discrete, given, sample, threads, floor)

        self.p = fitted(discrete.p, lambda i: discrete.p_after(i) / p_unit)
        self.inverse_p = inverse_p = fitted(discrete.p, lambda i: p_unit / discrete.p_after(i))
        self.w = fitted(discrete.w, lambda i: discrete.w_at(i) / w_unit)
        # A q below the harmonic mean of p is small beside the lowest kinetic energy.
        self.q = fitted(
            discrete.q, lambda i: discrete.q_at(i) / q_unit, lambda: 1 / inverse_p.rough_mean()
        )
        self.coefficients = [self.inverse_p, self.w, self.q]
        self.source: FittedCoefficient | None = None
        if source is not None:

            def density(nodes: Array) -> Array:
                return source.at_nodes(grid, nodes) / q_unit

            def mean_size() -> float:
                return float(np.abs(density(scattered(n, PROBE_BITS, 0))).mean())

            self.source = fitted(source, density, mean_size)
            self.coefficients.append(self.source)

    @cached
    def is_nodal(self) -> bool:
        """Whether to work on every node, and not on polynomials."""
        n, given = self.num_qubits, [coefficient.given for coefficient in self.coefficients]
        if n <= SMALL_QUBITS or any(one.samples is not None for one in given):
            return True
        # The probes of a fit would visit every entry of the train.
        if n <= PROBE_BITS and any(one.train is not None for one in given):
            return True
        pieces = (1 << n) // _NODES_PER_PIECE
        return n <= _MAX_NODAL_QUBITS and not all(c.fits_in(pieces) for c in self.coefficients)

    @cached
    def has_subgrid(self) -> bool:
        """Whether a coefficient varies on a scale that no mesh follows."""
        return not self.is_nodal and any(c.approximation.subgrid.any() for c in self.coefficients)

    def train(self, coefficient: FittedCoefficient, unmixed: bool = False) -> Cores:
        return coefficient.train(self.is_nodal, unmixed)
