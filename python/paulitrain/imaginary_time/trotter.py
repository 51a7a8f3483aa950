"""The paper's "MPO creation": Suzuki-Trotter products over the commuting groups of a Pauli sum."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from paulitrain._checks import (
    TINY,
    Array,
    check_choice,
    check_scalar,
    check_type,
    real_if_possible,
    warn,
)
from paulitrain._progress import Bar, progress_bar
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.pauli.entries import BlockMatrix, disjoint_layers
from paulitrain.pauli.pauli_sum import PauliSum, blocks_of
from paulitrain.train import base, chain
from paulitrain.train.base import bound_of, cores_of, from_cores, log2_norm
from paulitrain.train.error_bounds import ErrorBound, log2_sum
from paulitrain.train.limits import Limits
from paulitrain.train.mpo import MPO, finish, tree_sum
from paulitrain.train.strings import (
    SMALL_TABLE,
    pair_operator,
    signs_state,
    table_state,
    wants_table,
)

# One more factor in the product costs about as much as this many entries of a table.
_ENTRIES_PER_VALUE = 1 << 13
# A step is long if its factors can differ by e to this power. They may then cancel, so a table of
# up to this size is worth its cost.
_LONG_STEP = 5
_LONG_STEP_TABLE = 1 << 22
# An exponent this large has no digit left after the point.
_MAX_EXPONENT = 1e15
# From this exponent on, a power of two is taken out, well before products could overflow.
_RESCALE_FROM = 200
# However small a correction is, it keeps one digit.
_LOOSEST_TOL = 0.1
# log2 of the relative round-off of one exponential.
_LOG2_EPSILON = -52

# Up to this bond, a product is formed exactly before it is compressed.
_EXACT_BOND = 400
# log2 of the round-off of a product that is cut while it is formed.
_LOG2_PRODUCT_ROUND_OFF = -49
# Shares of the tolerance. All the exponentials may spend the first, and all the products the
# second.
_EXPONENTIALS_SHARE = 1 / 8
_PRODUCTS_SHARE = 1 / 4
# An error counts as a miss from ten times the tolerance, and never within round-off of the factors.
_MISS_FACTOR = 10
_SAFE_ERROR = 1e-11
# The size of the change that tests a product: far above round-off, and small enough to act
# linearly.
_NUDGE = 1e-10
# Without a max_bond, a step is refused if a bond passes the first figure. So it is if a bond of the
# second has just grown by the third, and the later factors could take it past the first.
_MOST_BOND, _LARGE_BOND, _MULTIPLYING = 1024, 128, 1.9
# That forecast needs so many later factors. A few, as a stencil has, stay far under their bound.
_MANY_FACTORS = 8


def _blocks(pauli_sum: PauliSum, dt: complex) -> Iterator[BlockMatrix]:
    """A group with few terms on many qubits is taken one stored value at a time."""
    for group in map(BlockMatrix.of, blocks_of(pauli_sum)):
        # Large factors may cancel, so a long step is worth a larger table.
        is_long = len(group.z) > 1 and abs(dt) * np.abs(group.weights).sum() > _LONG_STEP
        if wants_table(group, _ENTRIES_PER_VALUE, _LONG_STEP_TABLE if is_long else SMALL_TABLE):
            yield group
        else:
            rows = zip(group.z[:, None], group.weights[:, None], strict=True)
            yield from (group._replace(z=z, weights=weights) for z, weights in rows)


def _exponential(layer: Sequence[BlockMatrix], dt: complex, tol: float, max_bond: int) -> MPO:
    """exp(-dt * layer). A group is 2x2 blocks, so this takes cosh and sinh of its entries."""
    n, threads = layer[0].num_qubits, thread_count()
    are_single = [len(block.z) == 1 for block in layer]
    # An odd block squares to minus the square of its entries.
    with np.errstate(over="ignore", invalid="ignore"):
        angles = [
            (block.weights if is_single else block.table(block.active, threads))
            * (-1j * dt if block.odd else -dt)
            for block, is_single in zip(layer, are_single, strict=True)
        ]
    if not all(
        np.isfinite(angle).all() and np.abs(angle).max() < _MAX_EXPONENT for angle in angles
    ):
        raise OverflowError(f"dt is {dt}, which is far too large a step for this operator")
    # One diagonal group on every row needs no identity beside it, and so loses nothing to it.
    is_whole = layer[0].varying == (1 << n) - 1 and not (are_single[0] and layer[0].active)
    top = float(angles[0].real.max() if is_whole else max(np.abs(a.real).max() for a in angles))
    power = round(top / math.log(2)) if abs(top) > _RESCALE_FROM else 0
    shift = power * math.log(2)

    def term(block: BlockMatrix, table: Array, diagonal: bool) -> MPO:
        table = real_if_possible(table)
        # These tables correct the identity, so a small one may be cut the more.
        size = np.sqrt(np.mean(np.abs(table) ** 2)) * math.exp(shift - top)
        table_tol = tol if is_whole else min(_LOOSEST_TOL, tol / max(float(size), TINY))
        state, error = table_state(block, table, table_tol)
        return base.approximating(MPO, pair_operator(block, state, diagonal=diagonal), error)

    def terms() -> Iterator[MPO]:
        if is_whole:
            yield term(layer[0], np.exp(angles[0] - shift), True)
            return
        rest = math.exp(-shift)
        for block, angle, is_single in zip(layer, angles, are_single, strict=True):
            up, down = np.exp(angle - shift), np.exp(-angle - shift)
            if not block.x and not is_single:
                yield term(block, up - rest, True)
                continue
            if power:
                even, odd = (up + down) / 2 - rest, (up - down) / 2
            else:
                even, odd = 2 * np.sinh(angle / 2) ** 2, np.sinh(angle)
            odd = real_if_possible(-1j * odd) if block.odd else odd
            if is_single:
                hop = from_cores(
                    MPO, pair_operator(block, signs_state(block._replace(weights=odd)))
                )
            else:
                hop = term(block, odd, False)
            yield term(block, even, True) + hop
        yield from_cores(MPO, chain.diagonal(chain.constant(n, rest)))

    total = tree_sum(terms(), len(layer) + 1, tol, max_bond).compress(tol=max(tol, chain.ROUND_OFF))
    log2_error = log2_sum(bound_of(total).log2_error, log2_norm(total) + _LOG2_EPSILON)
    bound = ErrorBound(log2_error + power, log2_spectral=top / math.log(2))
    return from_cores(MPO, chain.spread(cores_of(total), power), bound)


def _is_a_miss(error: float, tol: float) -> bool:
    return error > max(_MISS_FACTOR * tol, _SAFE_ERROR)


def _times(a: MPO, b: MPO, tol: float, max_bond: int) -> MPO:
    bonds = (x * y for x, y in zip(a.bond_dims, b.bond_dims, strict=True))
    if max(bonds, default=1) <= _EXACT_BOND:
        result = base.product(a, b)
    else:
        # Only round-off is cut here, in a basis that can magnify it by 2**(n / 2).
        result = base.product(a, b, chain.multiply_truncated(cores_of(a), cores_of(b), 0))
        round_off = log2_norm(result) + a.num_qubits / 2 + _LOG2_PRODUCT_ROUND_OFF
        result = base.with_bound(result, bound_of(result).widened(round_off))
    return base.rounded(result, max(tol, chain.ROUND_OFF), max_bond)[0]


def factors(pauli_sum: PauliSum, dt: complex, order: int, tol: float, max_bond: int) -> list[MPO]:
    """The exponentials that make up a step, from left to right."""
    layers = disjoint_layers(_blocks(pauli_sum, dt))
    share = _EXPONENTIALS_SHARE * tol / (order * len(layers))
    outer = [_exponential(layer, dt / order, share, max_bond) for layer in layers[:-1]]
    inner = _exponential(layers[-1], dt, share, max_bond)
    return [*outer, inner, *(outer[::-1] if order == 2 else [])]


def _check_bonds(before: MPO, product: MPO, later: Sequence[MPO]) -> None:
    """Refuse a step whose bonds would not fit, from the last product and the factors after it."""
    bond, n = max(product.bond_dims, default=1), product.num_qubits
    if not later or bond < _LARGE_BOND:
        return
    log2_bounds = np.log2([part.bond_dims for part in (product, *later)]).sum(axis=0)
    log2_bounds = np.minimum(log2_bounds, 2 * np.minimum(range(1, n), range(n - 1, 0, -1)))
    is_multiplying = bond >= _MULTIPLYING * max(before.bond_dims) and len(later) >= _MANY_FACTORS
    if (bond > _MOST_BOND or is_multiplying) and log2_bounds.max() > math.log2(_MOST_BOND):
        raise MemoryError(
            f"this step has a bond of {bond} with {len(later)} factors still to come. "
            f"It would pass {_MOST_BOND}, where each factor takes gigabytes and minutes. To move a "
            "state, use evolve(operator, state, times), which needs no propagator; or pass max_bond"
        )


def _product(parts: Sequence[MPO], tol: float, max_bond: int, bar: Bar, nudge: float = 0.0) -> MPO:
    """With `nudge`, each factor and partial product gains that share of its size as an identity."""

    def nudged(operator: MPO) -> MPO:
        if not nudge or log2_norm(operator) == -math.inf:
            return operator
        n = operator.num_qubits
        identity = chain.diagonal(chain.constant(n, nudge))
        return operator + from_cores(MPO, chain.times_exp2(identity, log2_norm(operator) - n / 2))

    result = nudged(parts[0])
    bar.reset(total=len(parts) - 1)
    for done, part in enumerate(parts[1:], 2):
        before = result
        result = nudged(_times(result, nudged(part), _PRODUCTS_SHARE * tol / len(parts), max_bond))
        if max_bond >= chain.UNBOUNDED and not nudge:
            _check_bonds(before, result, parts[done:])
        bar.update()
    return result


def _check_cancellation(parts: Sequence[MPO], step: MPO, tol: float, bar: Bar) -> None:
    """Factors that grow where others decay magnify every cut.

    The bound on that is far too large for long chains, so try the effect of a small change.
    """
    estimate = math.inf
    if log2_norm(step) > -math.inf:
        change = _product(parts, tol, chain.UNBOUNDED, bar, _NUDGE) - step
        cut = max(chain.ROUND_OFF, _PRODUCTS_SHARE * tol / len(parts))
        estimate = chain.exp2(log2_norm(change) - log2_norm(step)) * cut / _NUDGE
    if _is_a_miss(estimate := min(estimate, step.truncation_error), tol):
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
    progress: bool | None = None,
) -> MPO:
    """Return one Suzuki-Trotter step for ``exp(-dt * H)``.

    Each of ``H.commuting_groups()`` is exponentiated exactly, and the factors are multiplied in
    that order. The splitting error of a step is ``O(dt**(order + 1))``.

    Parameters
    ----------
    pauli_sum : PauliSum
        The operator H.
    dt : float or complex
        The time step. An imaginary one gives real-time evolution.
    order : {1, 2}, default 2
        1 takes each factor once. 2 takes half steps through the groups and back.
    tol : float, optional
        The relative Frobenius error that compression may add. The default is 1e-12. The result's
        `MPO.truncation_error` bounds it, loosely if ``dt * H`` is large. A RuntimeWarning says
        when such a step really misses it.
    max_bond : int, optional
        The largest bond dimension. Without it, a step whose bonds would pass about 1,024 raises a
        MemoryError. To move a state in real time, `evolve` needs no such operator.
    progress : bool, optional
        Whether to show a progress bar. The default is to show it on a terminal.

    Returns
    -------
    MPO
        The step.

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
        return from_cores(MPO, chain.diagonal(chain.constant(pauli_sum.num_qubits)))
    with serial_blas(), progress_bar("trotter", unit="factors", shown=progress) as bar:
        parts = factors(pauli_sum, dt, order, limits.tol, 2 * limits.max_bond)
        step = _product(parts, limits.tol, 2 * limits.max_bond, bar)
        if max_bond is None and _is_a_miss(step.truncation_error, limits.tol):
            _check_cancellation(parts, step, limits.tol, bar)
        return finish(step, limits)
