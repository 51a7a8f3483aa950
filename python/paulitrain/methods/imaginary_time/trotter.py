"""Suzuki-Trotter products over the commuting groups of a Pauli sum."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from paulitrain._checks import Array, check_choice, check_scalar, check_type, real_if_possible, warn
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.pauli.entries import BlockMatrix
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.train import chain
from paulitrain.train.base import Limits
from paulitrain.train.mpo import MPO, finish, tree_sum
from paulitrain.train.strings import pair_operator, signs_state, table_state, wants_table

_ENTRIES_PER_VALUE = 1 << 13
_EXACT_BOND = 400
_LOG_ROUND_OFF = -52
_SAFE_ERROR = 1e-11


def _disjoint(a: BlockMatrix, b: BlockMatrix) -> bool:
    fixed = ~(a.varying | b.varying)
    return all((a.anchor ^ b.anchor ^ flip) & fixed for flip in (0, a.x, b.x, a.x ^ b.x))


def _layers(pauli_sum: PauliSum, dt: complex) -> list[list[BlockMatrix]]:
    """Runs of groups that act on different rows, such as all w >= 2 of a tridiagonal matrix.

    A group with few terms on many qubits is taken one stored value at a time.
    """
    layers: list[list[BlockMatrix]] = []
    for group in map(BlockMatrix.of, pauli_sum._blocks()):
        parts = [group]
        # Large factors may cancel, so a long step is worth a larger table.
        is_long = len(group.z) > 1 and abs(dt) * np.abs(group.weights).sum() > 5
        if not wants_table(group, _ENTRIES_PER_VALUE, 1 << (22 if is_long else 10)):
            rows = zip(group.z[:, None], group.weights[:, None], strict=True)
            parts = [group._replace(z=z, weights=weights) for z, weights in rows]
        for part in parts:
            if not layers or not all(_disjoint(part, other) for other in layers[-1]):
                layers.append([])
            layers[-1].append(part)
    return layers


def _exponential(layer: Sequence[BlockMatrix], dt: complex, tol: float, max_bond: int) -> MPO:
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
    lost = float(np.logaddexp2(total._lost, total._log_norm + _LOG_ROUND_OFF))
    return MPO._of(chain.spread(total._chain, power), lost + power, None, top / math.log(2))


def _times(a: MPO, b: MPO, tol: float, max_bond: int) -> MPO:
    bonds = (x * y for x, y in zip(a.bond_dims, b.bond_dims, strict=True))
    if max(bonds, default=1) <= _EXACT_BOND:
        product = a._times(b)
    else:
        # Only round-off is cut here, in a basis that can magnify it by 2**(n / 2).
        product = a._times(b, chain.multiply_truncated(a._chain, b._chain, 0))
        product._lost = float(
            np.logaddexp2(product._lost, product._log_norm + a.num_qubits / 2 - 49)
        )
    return product._compressed(max(tol, chain.ROUND_OFF), max_bond)[0]


def factors(pauli_sum: PauliSum, dt: complex, order: int, tol: float, max_bond: int) -> list[MPO]:
    """The exponentials that make up a step, from left to right."""
    layers = _layers(pauli_sum, dt)
    share = tol / (8 * order * len(layers))
    outer = [_exponential(layer, dt / order, share, max_bond) for layer in layers[:-1]]
    inner = _exponential(layers[-1], dt, share, max_bond)
    return [*outer, inner, *(outer[::-1] if order == 2 else [])]


def _product(parts: Sequence[MPO], tol: float, max_bond: int, nudge: float = 0.0) -> MPO:
    """With `nudge`, each factor and partial product gains that share of its size as an identity."""

    def nudged(operator: MPO) -> MPO:
        if not nudge or operator._log_norm == -math.inf:
            return operator
        n = operator.num_qubits
        power, fraction = divmod(operator._log_norm - n / 2, 1)
        identity = chain.diagonal(chain.constant(n, nudge * 2**fraction))
        return operator + MPO._of(chain.spread(identity, int(power)))

    product = nudged(parts[0])
    for part in parts[1:]:
        product = nudged(_times(product, nudged(part), tol / (4 * len(parts)), max_bond))
    return product


def _check_cancellation(parts: Sequence[MPO], product: MPO, tol: float) -> None:
    """Factors that grow where others decay magnify every cut.

    The bound on that is far too large for long chains, so try the effect of a small change.
    """
    nudge, estimate = 1e-10, math.inf
    if product._log_norm > -math.inf:
        change = _product(parts, tol, chain.UNBOUNDED, nudge) - product
        cut = max(chain.ROUND_OFF, tol / (4 * len(parts)))
        estimate = chain.exp2(change._log_norm - product._log_norm) * cut / nudge
    if (estimate := min(estimate, product.truncation_error)) > max(10 * tol, _SAFE_ERROR):
        warn(
            f"dt is so large that the factors of the step cancel: the relative error may reach "
            f"{estimate:.1g}, over tol={tol:g}; take a shorter step"
        )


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
        The relative Frobenius error that compression may add. `truncation_error` bounds it,
        loosely if ``dt * H`` is large. A RuntimeWarning says when such a step really misses it.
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
        parts = factors(pauli_sum, dt, order, limits.tol, 2 * limits.max_bond)
        product = _product(parts, limits.tol, 2 * limits.max_bond)
        if max_bond is None and product.truncation_error > max(10 * limits.tol, _SAFE_ERROR):
            _check_cancellation(parts, product, limits.tol)
        return finish(product, limits)
