"""A source or an initial state on one axis, fitted as the coefficients are."""

import math
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import TINY, Array
from paulitrain.grid.target import PROBE_BITS, around, scattered, typical_size
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.fitted import FittedCoefficient
from paulitrain.problems.scaled import ScaledProblem

# p and w are steep if this share of the interval has under the second share of their peak.
_LIGHT_SHARE, _STEEP = 0.02, 1e-4
_WEIGHT_BITS = 10


def _lightness(problem: ScaledProblem) -> float:
    """Where p or w is this small beside its peak, as small a source has a full effect."""
    nodes = scattered(problem.num_qubits, _WEIGHT_BITS, 0)
    samples = (one.sample(nodes) for one in (problem.p, problem.w))
    shares = (np.quantile(own[own > 0], _LIGHT_SHARE) / own.max() for own in samples if own.any())
    return min(1.0, float(min(shares)) / _STEEP)


def fitted_parts(
    problem: ScaledProblem, given: Coefficient | None, is_source: bool
) -> list[FittedCoefficient]:
    """The real part, and any imaginary part. There is none if it is the number zero."""
    if given is None or given.constant == 0:
        return []
    discrete, n = problem.discrete, problem.num_qubits
    given, unit = given.on(discrete.grid), problem.q_unit if is_source else 1.0

    def values(nodes: Array) -> Array:
        return given.at_nodes(discrete.grid, nodes) / unit

    def real(nodes: Array) -> Array:
        return np.ascontiguousarray(values(nodes).real)

    def imaginary(nodes: Array) -> Array:
        return np.ascontiguousarray(values(nodes).imag)

    def floor() -> float:
        size = typical_size(n, values) or float(np.abs(probed).max())
        return max(size * _lightness(problem), TINY) if is_source else size

    nodes = np.append(scattered(n, PROBE_BITS, 0), around(discrete.hints, n))
    probed = values(nodes) if given.samples is None else given.samples
    parts = [real, imaginary][: 1 + np.iscomplexobj(probed)]
    return [FittedCoefficient(discrete, given, part, problem.threads, floor) for part in parts]


def relative_misfit(parts: Sequence[FittedCoefficient]) -> float:
    """The root mean square of the fits' errors, over that of the function."""
    found = [part.approximation for part in parts]
    errors = math.hypot(*(one.polynomial.root_mean_square(one.errors) for one in found))
    return errors and errors / max(errors, *(one.polynomial.norm() for one in found))
