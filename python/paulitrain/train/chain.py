"""Trains as bare lists of (left, rows, columns, right) cores, for use inside the package.

A state has one column at each site. A *block* of k states has k columns at its first site, so
the states share all other cores, and an operator acts on them all in one product.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.special

from paulitrain import _core
from paulitrain._checks import TINY, Array
from paulitrain._memory import require_memory
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.linalg.tensors import schmidt_weights

Cores: TypeAlias = list[Array]

UNBOUNDED = 1 << 30
# Cuts below this keep round-off, and with it bonds that mean nothing.
ROUND_OFF = 4e-15
# A power of two up to this fits in one core, with room for its entries.
_SAFE_EXPONENT = 700
# Entries are evaluated this many at a time, since their digits take a byte each.
_BATCH = 1 << 17
# Measured: below this bond, a threaded QR is slower than a serial one.
_THREADED_LAPACK_BOND = 256
# A smaller product takes no longer than it takes to hand the cores to our own threads.
_SHARED_PRODUCT_BYTES = 1 << 20

_DIAGONAL = np.eye(2)[:, :, None]


def threads_for_rounding(cores: Sequence[Array]) -> contextlib.AbstractContextManager[None]:
    """Only LAPACK's own threads can share a QR or an SVD, and they gain only on large ones."""
    is_large = max(map(len, cores)) >= _THREADED_LAPACK_BOND
    return contextlib.nullcontext() if is_large else serial_blas()


def shifted(array: Array, exponent: int) -> Array:
    """Return array * 2**exponent."""
    if exponent == 0:
        return array
    parts = np.ascontiguousarray(array).view(np.float64)
    with np.errstate(over="ignore"):
        result: Array = np.ldexp(parts, max(-5000, min(5000, exponent)))
    return result.view(array.dtype)


def spread(cores: Sequence[Array], exponent: int) -> Cores:
    """Multiply by 2**exponent: in the first core if that is safe, and otherwise evenly."""
    if abs(exponent) <= _SAFE_EXPONENT:
        return [shifted(cores[0], exponent), *cores[1:]]
    share, rest = divmod(exponent, len(cores))
    result = [shifted(core, share + (site < rest)) for site, core in enumerate(cores)]
    if not all(np.isfinite(core).all() for core in result):
        raise OverflowError(f"a factor of 2**{exponent} does not fit in {len(cores)} cores")
    return result


def scale(cores: Sequence[Array], factor: complex) -> Cores:
    cores, exponent, _ = _core.balance(cores)
    power = math.frexp(max(abs(factor.real), abs(factor.imag)))[1]
    mantissa = shifted(np.array([complex(factor) if factor.imag else float(factor.real)]), -power)
    return spread([cores[0] * mantissa, *cores[1:]], exponent + power)


def times_exp2(cores: Sequence[Array], power: float) -> Cores:
    """Multiply by 2**power, which may be past the range of float64."""
    whole, fraction = divmod(power, 1)
    return spread(scale(cores, 2**fraction), int(whole))


def add(*terms: Sequence[Array]) -> Cores:
    """The exact sum. Bonds add."""
    if len(terms[0]) == 1:
        return [np.sum([term[0] for term in terms], axis=0)]
    sites = list(zip(*terms, strict=True))
    middle = [_block_diagonal(site) for site in sites[1:-1]]
    return [np.concatenate(sites[0], axis=3), *middle, np.concatenate(sites[-1], axis=0)]


def _block_diagonal(cores: Sequence[Array]) -> Array:
    left, right = (sum(core.shape[axis] for core in cores) for axis in (0, 3))
    result = np.zeros((left, *cores[0].shape[1:3], right), np.result_type(*cores))
    left = right = 0
    for core in cores:
        result[left : left + len(core), :, :, right : right + core.shape[3]] = core
        left, right = left + len(core), right + core.shape[3]
    return result


def multiply(a: Sequence[Array], b: Sequence[Array]) -> Cores:
    """The exact product. Bonds multiply."""
    size = sum(x.nbytes * y.size // x.shape[2] ** 2 for x, y in zip(a, b, strict=True))
    require_memory(2 * size, "this product of trains", "compress the factors first")
    with serial_blas() if size > _SHARED_PRODUCT_BYTES else contextlib.nullcontext():
        return spread(*_core.multiply(a, b)[:2])


def multiply_truncated(
    a: Sequence[Array], b: Sequence[Array], tol: float, max_bond: int = UNBOUNDED
) -> Cores:
    """The product, cut while it is formed. Fast, but `tol` is only a guide."""
    return spread(*_core.multiply_truncated(a, b, tol, max_bond)[:2])


def compress(cores: Sequence[Array], tol: float, max_bond: int = UNBOUNDED) -> Cores:
    """Truncate. All cores but the first come back with orthonormal rows, if the scale allows."""
    return compress_with_error(cores, tol, max_bond)[0]


def compress_with_error(cores: Sequence[Array], tol: float, max_bond: int) -> tuple[Cores, float]:
    """As `compress`, with the relative error."""
    cores, exponent, error = _core.compress(cores, tol, max_bond)
    return spread(cores, exponent), error


def orthogonalize(cores: Sequence[Array]) -> Cores:
    return spread(*_core.orthogonalize(cores)[:2])


def normalized(cores: Sequence[Array]) -> Cores:
    """The train over its norm, unless that is zero. Its later cores have orthonormal rows."""
    first, *others = _core.orthogonalize(cores)[0]
    return [first / (np.linalg.norm(first) or 1), *others]


def mirrored(cores: Sequence[Array]) -> Cores:
    """The train with its sites in reverse order."""
    return [core.swapaxes(0, -1) for core in reversed(cores)]


def log2(value: float) -> float:
    return math.log2(value) if value else -math.inf


def exp2(power: float) -> float:
    return math.inf if power >= 1024 else 2.0**power


def norm_parts(cores: Sequence[Array]) -> tuple[float, int]:
    """The Frobenius norm as (m, e), meaning m * 2**e. It is accurate under cancellation."""
    (centre,), exponent, _ = _core.orthogonality_centre(cores)
    return float(np.linalg.norm(centre.ravel())), exponent


def norm(cores: Sequence[Array]) -> float:
    mantissa, exponent = norm_parts(cores)
    return float(shifted(np.array([mantissa]), exponent)[0])


def gram(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """The inner products of two blocks of states."""
    first, second = ([block[0].swapaxes(0, 2), *block[1:]] for block in (a, b))
    (matrix,), exponent, _ = _core.overlaps(first, second)
    return shifted(matrix[:, 0, 0, :], exponent)


def weighted_gram(weight: Sequence[Array], block: Sequence[Array]) -> Array:
    """The inner products of a block with itself, under the weights in a state."""
    return gram(block, multiply(diagonal(weight), block))


def stack(states: Sequence[Sequence[Array]]) -> Cores:
    """The block of these states, uncompressed."""
    units = np.eye(len(states))
    terms = [[s[0] * unit[:, None], *s[1:]] for s, unit in zip(states, units, strict=True)]
    return add(*terms)


def mix(block: Sequence[Array], matrix: Array) -> Cores:
    """The block whose state j is the sum of state i times matrix[i, j]."""
    return [matrix.T @ block[0], *block[1:]]


def member(block: Sequence[Array], index: int) -> Cores:
    return [block[0][:, :, index : index + 1], *block[1:]]


def constant(num_qubits: int, value: complex = 1.0) -> Cores:
    return [np.full((1, 2, 1, 1), value)] + [np.ones((1, 2, 1, 1))] * (num_qubits - 1)


def real_part(cores: Sequence[Array]) -> Cores:
    """Each bond of a complex train gets a copy, which carries the imaginary part."""
    if cores[0].dtype.kind != "c":
        return list(cores)
    paired = [
        np.concatenate([np.concatenate([c.real, c.imag], 3), np.concatenate([-c.imag, c.real], 3)])
        for c in cores
    ]
    paired[0] = paired[0][:1]
    paired[-1] = paired[-1][..., :1]
    return paired


def diagonal(state: Sequence[Array]) -> Cores:
    return [core * _DIAGONAL for core in state]


def transpose(operator: Sequence[Array]) -> Cores:
    return [core.swapaxes(1, 2) for core in operator]


def from_vector(vector: Array, tol: float, max_bond: int = UNBOUNDED) -> tuple[Cores, float]:
    """Return the state, and its relative error."""
    sides = [2] * (vector.size.bit_length() - 1)
    cores, exponent, error = _core.factor_dense(vector, sides, tol, max_bond)
    return spread(cores, exponent), error


def unmixed(vector: Array) -> Cores:
    """The state of full bond that holds each entry as it is, however the entries differ in size."""
    n = vector.size.bit_length() - 1
    left = [np.eye(2 << site).reshape(-1, 2, 1, 2 << site) for site in range(n // 2)]
    right = [np.eye(2 << site).reshape(2 << site, 2, 1, -1) for site in range(n - 1 - n // 2)]
    return [*left, vector.reshape(1 << n // 2, 2, 1, -1), *reversed(right)]


def contracted(cores: Sequence[Array]) -> Array:
    """The product of a train's first cores: a row for each of their indices, over the next bond."""
    rows = np.ones((1, 1))
    for core in cores:
        rows = (rows @ core.reshape(len(core), -1)).reshape(-1, core.shape[3])
    return rows


def to_dense(cores: Sequence[Array]) -> Array:
    """Return the entries, flat, with the indices of each site together."""
    cores, exponent, _ = _core.balance(cores)
    half = len(cores) // 2
    left, right = contracted(cores[:half]), np.ones((1, 1))
    for core in reversed(cores[half:]):
        right = (core.reshape(-1, core.shape[3]) @ right).reshape(len(core), -1)
    if abs(exponent) <= _SAFE_EXPONENT:
        return np.ravel(shifted(left, exponent) @ right)
    return shifted(left @ right, exponent).ravel()


def to_matrix(operator: Sequence[Array]) -> Array:
    n = len(operator)
    by_axis = np.arange(2 * n).reshape(n, 2).T.ravel()
    return to_dense(operator).reshape((2,) * 2 * n).transpose(by_axis).reshape(1 << n, -1)


def to_bits(indices: Array, count: int) -> Array:
    """A row for each index, from its highest bit down."""
    if indices.dtype.kind == "O" or count > 64:
        return np.asarray(indices.astype(object)[:, None] >> np.arange(count)[::-1] & 1, np.uint8)
    words = indices.astype(">u8").view(np.uint8).reshape(-1, 8)
    return np.unpackbits(words, axis=1)[:, 64 - count :]


def to_indices(bits: Array) -> Array:
    """As int64 up to 62 bits, which leaves room to add two, and then as Python integers."""
    count = bits.shape[1]
    powers = [1 << shift for shift in reversed(range(count))]
    return np.asarray(bits @ np.array(powers, np.int64 if count < 63 else object))


def evaluate_bits(state: Sequence[Array], bits: Array) -> Array:
    """The entries whose indices have these rows of bits."""
    return _core.evaluate(state, np.ascontiguousarray(bits, np.uint8), thread_count())


def evaluate(state: Sequence[Array], indices: Array) -> Array:
    """The entries at a flat array of indices, which may be Python integers."""
    batches = np.array_split(indices, 1 + len(indices) // _BATCH)
    return np.concatenate([evaluate_bits(state, to_bits(batch, len(state))) for batch in batches])


def prefixes(cores: Sequence[Array], bits: Array) -> list[Array]:
    """For each bond, the product of the (left, bit, right) cores before it, at rows of bits."""
    each, products = np.arange(len(bits)), [np.ones((len(bits), 1))]
    for core, picked in zip(cores, bits.T, strict=False):
        both = products[-1] @ core.reshape(len(core), -1)
        products.append(both.reshape(len(bits), 2, -1)[each, picked])
    return products


def entropies(state: Sequence[Array]) -> Array:
    """The von Neumann entropy of each bond of a state that is not zero."""
    bonds = schmidt_weights(normalized(state)[:-1])
    return np.maximum([scipy.special.entr(weights).sum() for weights in bonds], 0.0)


def locate(state: Sequence[Array], share: float) -> int:
    """The first index by which this share of the squared norm has been passed."""
    cores = _core.orthogonalize(state)[0]
    row, index = np.ones(1), 0
    for core in cores:
        halves = np.tensordot(row, core[:, :, 0], 1)
        weights = np.sum(np.abs(halves) ** 2, axis=1)
        if not weights.any():
            return 0
        low = weights[0] / weights.sum()
        bit = int(share >= low and weights[1] > 0)
        share = (share - low) / max(1 - low, TINY) if bit else share / low
        row, index = halves[bit] / math.sqrt(weights[bit]), 2 * index + bit
    return index
