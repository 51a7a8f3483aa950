"""States as users get them: of unit norm, with a positive first lobe, and within `max_bond`."""

import functools
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.grid.pieces import PiecewisePolynomial
from paulitrain.methods.elements.adaptivity import Solution
from paulitrain.methods.elements.states import (
    MAX_NORM_EQUIVALENCE,
    PendingTrains,
    norm_equivalence,
    polynomial_sign,
    train_sign,
)
from paulitrain.solvers.spectrum import when_read
from paulitrain.train import chain
from paulitrain.train.base import cores_of, from_cores
from paulitrain.train.chain import Cores
from paulitrain.train.error_bounds import ErrorBound
from paulitrain.train.mps import MPS


class UnitStates(NamedTuple):
    trains: list[MPS]
    # None unless all the trains are these polynomials.
    polynomials: list[PiecewisePolynomial] | None
    # The norms that the states had at unit mass.
    norms: Array
    # The largest relative errors in the norm of w: from compressing at all, and from `max_bond`.
    weight_error: float
    bond_error: float = 0.0


def _build(pending: PendingTrains) -> list[MPS]:
    return [
        from_cores(MPS, cores, ErrorBound(chain.log2(error), log2_reference=0.0))
        for cores, error in pending.build()
    ]


def _element_states(solution: Solution, k: int, constants: Array) -> tuple[PendingTrains, Array]:
    space, integrals = solution.space, solution.pairs.integrals
    functions = space.functions(solution.pairs.vectors[:k])
    norms = np.sqrt(integrals.squares[:k].sum(axis=1) / space.problem.h)
    for function, norm in zip(functions, norms, strict=True):
        series = function.coefficients
        series *= polynomial_sign(space, function) / norm
    return PendingTrains(functions, constants, space.problem.threads), norms


def unit_states(
    solution: Solution, k: int, replaced: dict[int, Cores], max_bond: int
) -> UnitStates:
    """The element solution's states, but for those that another method has `replaced`."""
    constants = norm_equivalence(solution.space, solution.pairs.integrals)[:k]
    pending, norms = _element_states(solution, k, constants)
    kept = [level for level in range(k) if level not in replaced]
    weight_error = float(pending.weighted_errors()[kept].max(initial=0.0))
    if not replaced and max_bond == chain.UNBOUNDED:
        return UnitStates(
            when_read(functools.partial(_build, pending)), pending.functions, norms, weight_error
        )

    rest = pending._replace(
        functions=[pending.functions[level] for level in kept], norm_equivalence=constants[kept]
    )
    by_level = dict(zip(kept, _build(rest), strict=True))
    for level, cores in replaced.items():
        norms[level], by_level[level] = chain.norm(cores), from_cores(MPS, cores)
        if constants[level] <= MAX_NORM_EQUIVALENCE:
            by_level[level] = by_level[level].compress(tol=chain.ROUND_OFF)
    states = [by_level[level] for level in range(k)]
    is_cut = np.array([max(state.bond_dims, default=1) > max_bond for state in states])
    states = [
        s.compress(max_bond=max_bond) if cut else s for s, cut in zip(states, is_cut, strict=True)
    ]
    states = [s / (train_sign(solution.space, cores_of(s)) * s.norm()) for s in states]
    errors = is_cut * constants * [state.truncation_error for state in states]
    return UnitStates(states, None, norms, weight_error, float(errors.max()))
