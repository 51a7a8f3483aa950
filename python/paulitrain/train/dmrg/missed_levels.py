"""Looking for a level that the sweeps have missed, or a copy of a degenerate one.

The states that were found are lifted out of the way. The operator then has an eigenvalue below the
last of their values only if a level was missed. Its typical eigenvalue is about 1.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from paulitrain._checks import Array
from paulitrain.linalg.tensors import adjoint
from paulitrain.train import chain
from paulitrain.train.chain import Cores
from paulitrain.train.dmrg.operators import Product, VectorOperator

# A vector of more qubits, or more entries in all the states, would take minutes to check.
_MOST_QUBITS, _MOST_ENTRIES = 22, 1 << 26
# A check takes at most so many steps, and so many passes over an entry. The latter take seconds.
_MOST_STEPS, _MOST_WORK = 1 << 14, 1 << 34
# Roughly, the passes that a step's arithmetic takes beside its product.
_PASSES_PER_STEP = 12
# The chance that a random vector holds so little of a missed state that the check passes.
_CHANCE = 1e-6
# Over the operator's typical eigenvalue: how far two forms of it may differ by round-off.
_LEAST_MARGIN = 1e-12
# A missed state is refined to this residual, and the sweeps do the rest.
_RESIDUAL = 1e-7
# A coarser cut of a missed state could cost it more energy than it gains.
RESTART_CUT = 1e-6


class Found(NamedTuple):
    states: list[Cores]
    values: Array
    margin: float  # a level that is less below the last value does not count as missed

    @property
    def ceiling(self) -> float:
        return float(self.values[-1] - max(self.margin, _LEAST_MARGIN))

    def lift(self, target: float) -> float:
        """What takes all the values up to the target, and past the ceiling."""
        return float(max(target, self.values[-1]) - self.values[0])


def fits_in_vectors(num_qubits: int, count: int) -> bool:
    return num_qubits <= _MOST_QUBITS and count << num_qubits <= _MOST_ENTRIES


def _lanczos(times: Product, start: Array) -> Iterator[tuple[Array, float, float]]:
    """Each vector, with the entries on and below the diagonal. Only two vectors are kept."""
    vector, earlier, below = start / np.linalg.norm(start), start, 0.0
    add_multiple = scipy.linalg.get_blas_funcs("axpy", [start])
    while True:
        image = add_multiple(earlier, times(vector), a=-below)
        diagonal = float(np.vdot(vector, image).real)
        image = add_multiple(vector, image, a=-diagonal)
        below = float(np.linalg.norm(image))
        yield vector, diagonal, below
        image *= 1 / below
        earlier, vector = vector, image


def _lowest_vector(times: Product, start: Array, ceiling: float, most_steps: int) -> Array | None:
    """That eigenvector, if its value is below the ceiling. `start` has standard normal entries.

    While the tridiagonal matrix less the ceiling has positive pivots, the residual of conjugate
    gradients keeps all of the start's part along any such vector. So a small one rules it out.
    """
    diagonals: list[float] = []
    belows: list[float] = []
    pivot, residual, next_look = 1.0, float(np.linalg.norm(start)), 0
    for step, (_, diagonal, below) in enumerate(_lanczos(times, start), 1):
        if pivot > 0:
            pivot = diagonal - ceiling - (belows[-1] ** 2 / pivot if belows else 0)
        diagonals.append(diagonal)
        belows.append(below)
        if pivot > 0:
            residual *= below / pivot
            if residual < _CHANCE or step >= most_steps:
                return None
        elif step >= next_look or below < _RESIDUAL:
            _, mix = scipy.linalg.eigh_tridiagonal(
                diagonals, belows[:-1], select="i", select_range=(0, 0)
            )
            if below * abs(mix[-1, 0]) < _RESIDUAL or step >= 2 * most_steps:
                break
            next_look = step + step // 8
    again = itertools.islice(_lanczos(times, start), len(mix))
    return np.asarray(sum(c * vector for c, (vector, _, _) in zip(mix[:, 0], again, strict=True)))


def missed_by_vectors(
    operator: VectorOperator, max_bond: int, rng: np.random.Generator, found: Found
) -> list[Cores]:
    """The lowest missed state, by the Lanczos method on whole vectors."""
    kets = np.array([chain.to_dense(state) for state in found.states])
    bras, (count, size) = kets.conj() if kets.dtype.kind == "c" else kets, kets.shape
    start = np.asarray(rng.standard_normal(size), kets.dtype)
    mean = np.vdot(start, operator.times(start)).real / np.vdot(start, start).real

    def times(vector: Array) -> Array:
        image = operator.times(vector)
        image += np.dot(found.lift(mean) * (bras @ vector), kets)
        return image

    work = size * (operator.passes + _PASSES_PER_STEP + count)
    most_steps = min(_MOST_STEPS, math.ceil(_MOST_WORK / work))
    vector = _lowest_vector(times, start, found.ceiling, most_steps)
    return [] if vector is None else [chain.from_vector(vector, RESTART_CUT, max_bond)[0]]


def missed_in_block(block: Cores, values: Array, found: Found) -> list[Cores]:
    """The missed states in the span of some Ritz vectors, which have these values."""
    overlaps = np.vstack([chain.gram(state, block) for state in found.states])
    # What is wrong in the states that were found lies about a typical eigenvalue above them.
    lifted = np.diag(values) + found.lift(found.values[-1] + 1) * (adjoint(overlaps) @ overlaps)
    levels, mixes = np.linalg.eigh(lifted)
    missed = mixes[:, levels < found.ceiling].T[: len(found.states)]
    return [chain.mix(block, mix[:, None]) for mix in missed]
