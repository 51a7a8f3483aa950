"""The terms of a matrix p, a vector potential A and a drift b, beside those of p's diagonal.

The first two make the integral of ``conj(D v) . p D u``, where D is ``-i grad - A``. A drift adds
that of ``-grad v . b u``, and on an open side that of ``v b.n u``, for the outward normal n.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from paulitrain._checks import Array
from paulitrain.problems.coefficients import Box, Coefficient
from paulitrain.problems.sides import Side
from paulitrain.problems.weak_form import SIDES, Term, along_axis

# The entries of p that are not zero, by row and column.
Matrix: TypeAlias = Mapping[tuple[int, int], Coefficient]


class CrossTerms(NamedTuple):
    mixed: Matrix  # p's entries off the diagonal, on both sides of it
    vector_potential: Mapping[int, Coefficient]  # its components that are not zero
    with_slopes: Sequence[Term]
    # A . p A, which looks like a potential but does not confine: a gauge could take it away.
    diamagnetic: Sequence[Term]

    @property
    def name(self) -> str | None:
        """For messages, or None if there are no terms."""
        if self.vector_potential:
            return "a vector_potential on several axes"
        return "a p with entries off its diagonal" if self.mixed else None


def _product_at(factors: Sequence[Coefficient], coordinates: Sequence[Array]) -> Array:
    values = (f.at(coordinates, may_step_aside=True) if f.axes else f.constant for f in factors)
    return np.asarray(functools.reduce(np.multiply, values))


def _product(box: Box, *factors: Coefficient) -> Coefficient:
    """It has the name of the last."""
    name, axes = factors[-1].name, tuple(sorted({axis for f in factors for axis in f.axes}))
    if not axes:
        return Coefficient(name, np.prod([factor.constant for factor in factors]), box)
    product = Coefficient(name, 1.0, box).derived(functools.partial(_product_at, factors), axes)
    product.constant = None
    return product


def cross_terms(
    diagonal: Sequence[Coefficient], mixed: Matrix, potential: Mapping[int, Coefficient], box: Box
) -> CrossTerms:
    count, entries = len(box), {(axis, axis): p for axis, p in enumerate(diagonal)} | dict(mixed)
    values = along_axis("value", 0, count)
    slopes = [along_axis("slope", axis, count) for axis in range(count)]
    with_slopes = [Term(p, slopes[row], slopes[column]) for (row, column), p in mixed.items()]
    for (row, column), p in entries.items():
        if column in potential:
            term = Term(_product(box, p, potential[column]), values, slopes[row], 1j)
            with_slopes += [term, term.adjoint()]
    diamagnetic = [
        Term.of_values(_product(box, entries[a, b], potential[a], potential[b]), count)
        for a, b in itertools.product(potential, repeat=2)
        if (a, b) in entries
    ]
    return CrossTerms(mixed, potential, with_slopes, diamagnetic)


def drift_terms(
    drift: Mapping[int, Coefficient], sides: Mapping[tuple[int, int], Side], count: int
) -> list[Term]:
    terms, values = [], along_axis("value", 0, count)
    for axis, b in drift.items():
        terms.append(Term(b, along_axis("slope", axis, count), values, -1.0, is_drift=True))
        for side, outward in enumerate((-1.0, 1.0)):
            if sides[axis, side].lets_drift_through:
                trace = along_axis(SIDES[side], axis, count)
                terms.append(Term(b, trace, trace, outward, is_drift=True))
    return terms


def least_diffusivities(entries: Mapping[tuple[int, int], Array], count: int) -> list[Array]:
    """Return for each axis the least energy that a unit slope along it can have, from p's entries.

    That is one over the diagonal of p's inverse.
    """
    arrays = np.broadcast_arrays(*entries.values())
    matrices = np.zeros((*arrays[0].shape, count, count))
    for (row, column), values in zip(entries, arrays, strict=True):
        matrices[..., row, column] = values
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise ValueError(
            "p is not positive definite everywhere: its entries off the diagonal are too large"
        ) from None
    inverses = np.linalg.inv(matrices)
    return [1 / inverses[..., axis, axis] for axis in range(count)]
