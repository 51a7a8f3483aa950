"""Suzuki-Trotter products over the commuting groups of a Pauli sum."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array, check_choice, check_scalar, check_type, real_if_possible
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.pauli.entries import BlockMatrix
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.train import chain
from paulitrain.train.base import Limits
from paulitrain.train.mpo import MPO, finish, tree_sum
from paulitrain.train.strings import pair_operator, signs_state, table_state, wants_table

_ENTRIES_PER_VALUE = 1 << 13
_EXACT_BOND = 400


class Factor(NamedTuple):
    operator: MPO
    growth: float  # log2 of a bound on the spectral norm


def _disjoint(a: BlockMatrix, b: BlockMatrix) -> bool:
    fixed = ~(a.varying | b.varying)
    return all((a.anchor ^ b.anchor ^ flip) & fixed for flip in (0, a.x, b.x, a.x ^ b.x))


def _layers(pauli_sum: PauliSum) -> list[list[BlockMatrix]]:
    """Runs of groups that act on different rows, such as all w >= 2 of a tridiagonal matrix.

    A group with few terms on many qubits is taken one stored value at a time.
    """
    layers: list[list[BlockMatrix]] = []
    for group in map(BlockMatrix.of, pauli_sum._blocks()):
        parts = [group]
        if not wants_table(group, _ENTRIES_PER_VALUE):
            rows = zip(group.z[:, None], group.weights[:, None], strict=True)
            parts = [group._replace(z=z, weights=weights) for z, weights in rows]
        for part in parts:
            if not layers or not all(_disjoint(part, other) for other in layers[-1]):
                layers.append([])
            layers[-1].append(part)
    return layers


def _exponential(layer: Sequence[BlockMatrix], dt: complex, tol: float, max_bond: int) -> Factor:
    """exp(-dt * layer). A group is 2x2 blocks, so this takes cosh and sinh of its entries."""
    n, threads = layer[0].num_qubits, thread_count()
    single = [len(block.z) == 1 for block in layer]
    # An odd block squares to minus the square of its entries.
    with np.errstate(over="ignore", invalid="ignore"):
        angles = [
            (block.weights if alone else block.table(block.active, threads))
            * (-1j * dt if block.odd else -dt)
            for block, alone in zip(layer, single, strict=True)
        ]
    if not all(np.isfinite(angle).all() and np.abs(angle).max() < 1e15 for angle in angles):
        raise OverflowError(f"dt is {dt}, which is far too large a step for this operator")
    # One diagonal group on every row needs no identity beside it, and so loses nothing to it.
    whole = layer[0].varying == (1 << n) - 1 and not (single[0] and layer[0].active)
    top = float(angles[0].real.max() if whole else max(np.abs(a.real).max() for a in angles))
    power = round(top / math.log(2)) if abs(top) > 200 else 0
    shift = power * math.log(2)

    def term(block: BlockMatrix, table: Array, diagonal: bool) -> MPO:
        table = real_if_possible(table)
        # These tables correct the identity, so a small one may be cut the more.
        size = np.sqrt(np.mean(np.abs(table) ** 2)) * math.exp(shift - top)
        state, error = table_state(block, table, tol if whole else min(0.1, tol / max(size, 1e-30)))
        return MPO._approximating(pair_operator(block, state, diagonal=diagonal), error)

    def terms() -> Iterator[MPO]:
        if whole:
            yield term(layer[0], np.exp(angles[0] - shift), True)
            return
        rest = math.exp(-shift)
        for block, angle, alone in zip(layer, angles, single, strict=True):
            up, down = np.exp(angle - shift), np.exp(-angle - shift)
            if not block.x and not alone:
                yield term(block, up - rest, True)
                continue
            if power:
                even, odd = (up + down) / 2 - rest, (up - down) / 2
            else:
                even, odd = 2 * np.sinh(angle / 2) ** 2, np.sinh(angle)
            odd = real_if_possible(-1j * odd) if block.odd else odd
            if alone:
                hop = MPO._of(pair_operator(block, signs_state(block._replace(weights=odd))))
            else:
                hop = term(block, odd, False)
            yield term(block, even, True) + hop
        yield MPO._of(chain.diagonal(chain.constant(n, rest)))

    total = tree_sum(terms(), len(layer) + 1, tol, max_bond).compress(tol=max(tol, chain.ROUND_OFF))
    scaled = MPO._of(chain.spread(total._chain, power), total._lost + power)
    return Factor(scaled, top / math.log(2))


def _times(a: Factor, b: Factor, tol: float, max_bond: int) -> Factor:
    """The compressed product. Errors grow by spectral norms, not by Frobenius norms."""
    first, second = a.operator, b.operator
    lost = [first._lost + b.growth, a.growth + second._lost, first._lost + second._lost]
    bonds = (x * y for x, y in zip(first.bond_dims, second.bond_dims, strict=True))
    if max(bonds, default=1) <= _EXACT_BOND:
        product = MPO._of(chain.multiply(first._chain, second._chain))
    else:
        # Only round-off is cut here, in a basis that can magnify it by 2**(n / 2).
        cores, exponent, _ = _core.multiply_truncated(
            first._chain, second._chain, 0, chain.UNBOUNDED
        )
        product = MPO._of(chain.spread(cores, exponent))
        lost.append(product._log_norm + first.num_qubits / 2 - 49)
    product._lost = float(np.logaddexp2.reduce(lost))
    product = product.compress(tol=max(tol, chain.ROUND_OFF))
    if max(product.bond_dims, default=1) > max_bond:
        product = product.compress(max_bond=max_bond)
    return Factor(product, a.growth + b.growth)


def factors(
    pauli_sum: PauliSum, dt: complex, order: int, tol: float, max_bond: int
) -> list[Factor]:
    """The exponentials that make up a step, from left to right."""
    layers = _layers(pauli_sum)
    share = tol / (8 * order * len(layers))
    outer = [_exponential(layer, dt / order, share, max_bond) for layer in layers[:-1]]
    inner = _exponential(layers[-1], dt, share, max_bond)
    return [*outer, inner, *(outer[::-1] if order == 2 else [])]


def trotter(
    pauli_sum: PauliSum,
    dt: complex,
    *,
    order: int = 2,
    tol: float | None = None,
    max_bond: int | None = None,
) -> MPO:
    """Return one Suzuki-Trotter step for ``exp(-dt * H)``.

    Each of ``H.commuting_groups()`` is exponentiated exactly, and the factors are multiplied in
    that order. The splitting error of a step is ``O(dt**(order + 1))``.

    Parameters
    ----------
    pauli_sum : PauliSum
        H.
    dt : number
        The step. An imaginary one gives real-time evolution.
    order : {1, 2}
        2 takes half steps out and back.
    tol : float, default 1e-12
        The relative Frobenius error that compression may add. `truncation_error` bounds it.
    max_bond : int, optional
        Bounds every bond.

    Examples
    --------
    >>> step = trotter(PauliSum.from_list([("X", 1.0)]), np.log(2))
    >>> step.to_dense().round(9)
    array([[ 1.25, -0.75],
           [-0.75,  1.25]])
    """
    check_type("pauli_sum", pauli_sum, PauliSum)
    dt = check_scalar("dt", dt)
    check_choice("order", order, (1, 2))
    limits = Limits(tol, max_bond, 1e-12)
    if not len(pauli_sum) or not dt:
        return MPO._of(chain.diagonal(chain.constant(pauli_sum.num_qubits)))
    with serial_blas():
        working_bond = 2 * limits.max_bond
        product, *rest = factors(pauli_sum, dt, order, limits.tol, working_bond)
        for factor in rest:
            product = _times(product, factor, limits.tol / (4 * len(rest)), working_bond)
        return finish(product.operator, limits)
