"""A function of the entries of some states, as a state. Points are rows of bits."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import EPSILON, TINY, Array, warn
from paulitrain._runtime import serial_blas
from paulitrain.grid.expression import Expression, Operand, Operation
from paulitrain.linalg.operators import norm
from paulitrain.train import chain
from paulitrain.train.base import Train, cores_of, log2_norm
from paulitrain.train.chain import Cores
from paulitrain.train.cross import Accuracy
from paulitrain.train.feature_search import Missed
from paulitrain.train.functions import DENSE_QUBITS, NOISE
from paulitrain.train.landmarks import around_extremes, beside_jumps
from paulitrain.train.leverage import WeightedPoints, drawn_by_leverage, drawn_by_size
from paulitrain.train.probes import Fit, to_nodes
from paulitrain.train.several_variables import MAX_BOND, fit_oracle

# The relative error that a fit and its compression may each add.
_TOL = 5e-13
# An operand's `truncation_error` may be a loose bound, so a fit takes it for at most this.
_TRUSTED_ERROR = 1e-12
# Tuned: round-off is about this share of the most that it can change a value, and a fit takes it
# for no more than the second figure.
_NOISE_SHARE, _MOST_NOISE = 0.3, 1e-6
# A fit is checked at so many points, and the worst few are probed by the next.
_CHECKED_POINTS, _WORST_POINTS, _NEW_ANCHORS = 2048, 64, 2
# So many points, drawn where the result is large, show what a pole makes of the operands' errors.
_POLE_POINTS = 256
# A check has found something if its error is this many times the one that was known.
_CLEARLY_MORE = 3.0
# A long train is fitted as several variables of up to so many bits, whose nodes fit in an int64.
_VARIABLE_BITS = 60
# Whole powers up to this are formed as products.
_MOST_FACTORS = 4
# A warning says if the operands' errors are magnified so many times, and reach the second figure.
_MAGNIFIED, _HARMFUL = 1e3, 1e-4


class _Entries:
    """Reads a state at points, and at all joins of some points' first bits to others' last."""

    def __init__(self, cores: Cores) -> None:
        self.cores = cores
        balanced, self._exponent, _ = _core.balance(cores)
        self._sites = [core[:, :, 0] for core in balanced]
        self._columns, self._suffixes = np.zeros(0), list[Array]()

    def at(self, bits: Array) -> Array:
        return chain.evaluate_bits(self.cores, bits)

    def joined(self, rows: Array, columns: Array, cut: int) -> Array:
        if cut == 0 or cut == len(self.cores):
            return self.at(rows)[:, None] if cut else self.at(columns)[None]
        # A whole pass of a cross interpolation has the same columns.
        if not np.array_equal(columns, self._columns):
            self._columns = columns
            self._suffixes = chain.prefixes(chain.mirrored(self._sites), columns[:, ::-1])
        left = chain.prefixes(self._sites[:cut], rows)[-1]
        return chain.shifted(left @ self._suffixes[len(self.cores) - cut].T, self._exponent)


class _Function:
    """The function, with its operands' root mean squares and relative errors."""

    def __init__(self, ufunc: Any, arguments: Sequence[Train | complex], is_complex: bool) -> None:
        function = ufunc
        if is_complex:
            function = functools.update_wrapper(functools.partial(ufunc, dtype=complex), ufunc)
        states = [argument for argument in arguments if isinstance(argument, Train)]
        places = iter(range(len(states)))
        nodes = [Operand(next(places)) if isinstance(a, Train) else a for a in arguments]
        self.name, self.num_qubits = function.__name__, states[0].num_qubits
        self.operands = [_Entries(cores_of(state)) for state in states]
        self.sizes = [chain.exp2(log2_norm(state) - self.num_qubits / 2) for state in states]
        self.errors = [state.truncation_error for state in states]
        self.expression = Expression(Operation(function, nodes), self.errors)

    def of(self, values: Sequence[Array]) -> Array:
        return self.expression.checked(np.broadcast_arrays(*values), self.sizes)

    def operands_at(self, bits: Array) -> list[Array]:
        return [operand.at(bits) for operand in self.operands]

    def at_indices(self, indices: Array) -> Array:
        return self.of(self.operands_at(chain.to_bits(indices, self.num_qubits)))

    def oracle(self, rows: Array, columns: Array, marks: Array) -> Array:
        """An `Oracle` of cross.py. On bits, the marked sites are always the first few."""
        cut = int(marks.sum())
        return self.of([operand.joined(rows, columns, cut) for operand in self.operands])

    def changes(self, values: Sequence[Array], most_error: float = math.inf) -> Array:
        """Return by how much the operands' errors, taken for at most that, may change it."""
        expression = self.expression._replace(errors=np.minimum(self.errors, most_error).tolist())
        from_errors, _ = expression.changes(values, self.sizes, floors=[0.0] * len(values))
        return from_errors

    def inherited(self, points: WeightedPoints, most_error: float = math.inf) -> float:
        return points.root_mean_square(self.changes(self.operands_at(points.bits), most_error))


def _zero_crossing(divisor: Cores, bits: Array, values: Array) -> tuple[int, Array] | None:
    """Return where it passes smoothly from one sign to the other, and the two values there."""
    if values.dtype.kind == "c" or values.min() >= 0 or values.max() <= 0:
        return None

    def at(*indices: int) -> Array:
        return chain.evaluate(divisor, np.array(indices, object))

    below, above = chain.to_indices(bits[[values.argmin(), values.argmax()]]).tolist()
    while abs(above - below) > 1:
        middle = (above + below) // 2
        below, above = (middle, above) if at(middle)[0] < 0 else (below, middle)
    first = min(max(min(below, above) - 1, 0), (1 << len(divisor)) - 4)
    # Its steps are then alike, whereas a jump or a random vector has one that stands out.
    steps = np.diff(at(*range(first, first + 4)))
    is_smooth = np.abs(steps - steps.mean()).max() <= abs(steps.mean()) / 2
    return (below, at(below, above)) if is_smooth else None


def _check_divisor(divisor: Train, points: WeightedPoints) -> bool:
    """Refuse one that is zero somewhere. Return whether it warned that it passes through zero."""
    cores, n = cores_of(divisor), divisor.num_qubits
    values = chain.evaluate_bits(cores, points.bits)
    crossing = _zero_crossing(cores, points.bits, values) if n > 2 else None
    least = np.abs(np.append(values, crossing[1] if crossing else [])).min()
    size = chain.exp2(log2_norm(divisor) - n / 2)
    if least <= size * (min(divisor.truncation_error, _TRUSTED_ERROR) + 10 * EPSILON):
        raise ZeroDivisionError(
            "the divisor passes through zero, or has entries so far under its largest that they "
            "are lost in its error; divide the functions themselves, and load the quotient with "
            "MPS.from_function"
        )
    if crossing:
        warn(
            f"the divisor passes through zero at index {crossing[0]}, so the quotient has a pole "
            "there, or has lost digits"
        )
    return crossing is not None


def _divisor(function: Any, arguments: Sequence[Train | complex]) -> Train | complex | None:
    if function is np.divide:
        return arguments[1]
    exponent = arguments[-1] if function in (np.power, np.float_power) else 1
    is_inverse = not isinstance(exponent, Train) and exponent.real < 0
    return arguments[0] if is_inverse or function is np.reciprocal else None


def _whole_power(function: Any, arguments: Sequence[Train | complex]) -> int | None:
    if function is np.square:
        return 2
    exponent = arguments[-1] if function is np.power else None
    return next((power for power in range(1, _MOST_FACTORS + 1) if power == exponent), None)


class _Fitted(NamedTuple):
    cores: Cores
    misfit: float  # a root mean square


def _by_products(cores: Cores, power: int) -> _Fitted:
    result = cores
    for _ in range(power - 1):
        result = chain.multiply_truncated(chain.diagonal(cores), result, chain.ROUND_OFF)
    return _Fitted(result, 0.0)


def _by_cross(
    function: _Function, points: WeightedPoints, jumps: WeightedPoints, rng: np.random.Generator
) -> _Fitted:
    """Both sets of points check each fit. An operand's error may move a jump by a node or more."""
    n, checked = function.num_qubits, points.joined(jumps)
    exact = function.of(function.operands_at(checked.bits))
    at_jumps = function.changes(function.operands_at(jumps.bits), _TRUSTED_ERROR)
    excused = np.append(np.zeros(len(points.bits)), at_jumps)
    counts = list(map(len, np.array_split(range(n), math.ceil(n / _VARIABLE_BITS))))
    errors = []

    def missed_by(fit: Fit, known: float) -> Missed | None:
        misfits = np.maximum(np.abs(exact - fit.at(checked.bits)) - excused, 0)
        errors.append(checked.root_mean_square(misfits))
        if errors[-1] <= _CLEARLY_MORE * known:
            return None
        order = np.argsort(-misfits * checked.weights)
        worst = to_nodes(checked.bits[order[:_WORST_POINTS]], counts)
        return Missed(errors[-1], worst[:_NEW_ANCHORS], worst)

    # A fit that tried to follow round-off, which a pole magnifies, would fill its bonds with it.
    noise = function.inherited(points, 0.0) / (checked.root_mean_square(exact) + TINY)
    noise = min(max(_NOISE_SHARE * noise, 2 * EPSILON), _MOST_NOISE)
    accuracy = Accuracy(MAX_BOND, function.inherited(points, _TRUSTED_ERROR), _TOL, noise)
    # A fit needs one point to look around at every scale, and takes that which weighs the most.
    anchor = to_nodes(checked.bits[[np.argmax(np.abs(exact) * checked.weights)]], counts)
    cores, _, error = fit_oracle(function.oracle, counts, anchor, accuracy, rng, missed_by)
    return _Fitted(cores, max(error, errors[-1]))


def _relative(error: float, size: float) -> float:
    """It is at most 1, even for a result of zero."""
    return error / max(size, error, TINY)


def _judge(function: _Function, misfit: float, inherited: float) -> None:
    if misfit > max(NOISE, _CLEARLY_MORE * inherited):
        warn(
            f"{function.name} of this state is not resolved: the relative error is about "
            f"{misfit:.1g}. It may have many kinks, jumps or poles, or need bonds over {MAX_BOND}"
        )
    elif inherited > max(_HARMFUL, _MAGNIFIED * sum(function.errors)):
        warn(
            f"{function.name} magnifies the errors in this state to about {inherited:.1g} of the "
            "result, as log or a quotient does where the state is nearly zero"
        )


def apply_elementwise(
    ufunc: Any, arguments: Sequence[Train | complex], is_complex: bool
) -> tuple[Cores, float]:
    """Return the compressed state, and an estimate of its relative error."""
    function, rng = _Function(ufunc, arguments, is_complex), np.random.default_rng(0)
    n, operands = function.num_qubits, [operand.cores for operand in function.operands]
    with serial_blas():
        points = drawn_by_leverage(operands, _CHECKED_POINTS, rng)
        indices = chain.to_indices(points.bits)
        readers = (functools.partial(chain.evaluate, cores) for cores in operands)
        points = points.joined(*(around_extremes(at, indices, n) for at in readers))
        divisor = _divisor(ufunc, arguments)
        has_warned = isinstance(divisor, Train) and _check_divisor(divisor, points)
        if n <= DENSE_QUBITS:
            values = function.of(list(map(chain.to_dense, operands)))
            cores, error = chain.from_vector(values, _TOL)
            fitted = _Fitted(cores, error * norm(values) / 2 ** (n / 2))
        elif power := _whole_power(ufunc, arguments):
            fitted = _by_products(operands[0], power)
        else:
            jumps = beside_jumps(function.at_indices, indices, n)
            fitted, points = _by_cross(function, points, jumps, rng), points.joined(jumps)
        cores, cut = chain.compress_with_error(fitted.cores, _TOL, chain.UNBOUNDED)
        mantissa, exponent = chain.norm_parts(cores)
        size, inherited = chain.exp2(chain.log2(mantissa) + exponent - n / 2), 0.0
        if size:
            # The result may have a pole where no operand has a feature.
            near_poles = drawn_by_size(cores, _POLE_POINTS, rng)
            inherited = max(function.inherited(points), function.inherited(near_poles))
    misfit, inherited = _relative(fitted.misfit, size), _relative(inherited, size)
    if not has_warned:
        _judge(function, misfit, inherited)
    return cores, misfit + inherited + cut
