"""From packed terms back to matrix entries."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain._memory import require_memory
from paulitrain.pauli.segment import VARYING, Segment, y_signs


class BlockMatrix(NamedTuple):
    """One commuting group as a matrix.

    For each j that equals `anchor` outside the bits of `varying`, entry (j ^ x, j) is the sum of
    weights * (-1) ** parity(z & j). The transposed entry is the same, negated if `odd`.
    """

    x: int
    odd: bool
    varying: int
    anchor: int
    z: Array
    weights: Array
    num_qubits: int

    @classmethod
    def of(cls, block: Segment) -> "BlockMatrix":
        x, odd, varying, anchor = block.shapes[0].tolist()
        z = _core.deposit(block.indices(), varying)
        weights: Array = block.values * (y_signs(x, odd, z) * float(block.copies()[0]))
        if odd:
            weights = 1j * weights if weights.real.any() else -weights.imag
        return cls(x, bool(odd), varying, anchor, z, weights, block.num_qubits)

    @property
    def active(self) -> int:
        """The varying bits on which the entries depend."""
        return int(np.bitwise_or.reduce(self.z))

    def table(self, bits: int, threads: int) -> Array:
        """The entries over all settings of `bits`, which must include the active ones."""
        positions = _core.extract(self.z, bits)

        def transformed(part: Array) -> Array:
            plane = np.zeros(1 << bits.bit_count())
            plane[positions] = part
            _core.walsh(plane, threads)
            return plane

        if self.weights.dtype.kind != "c":
            return transformed(self.weights)
        return transformed(self.weights.real) + 1j * transformed(self.weights.imag)


def _disjoint(a: BlockMatrix, b: BlockMatrix) -> bool:
    fixed = ~(a.varying | b.varying)
    return all((a.anchor ^ b.anchor ^ flip) & fixed for flip in (0, a.x, b.x, a.x ^ b.x))


def disjoint_layers(blocks: Iterable[BlockMatrix]) -> list[list[BlockMatrix]]:
    """Runs of blocks that act on different rows, such as all w >= 2 of a tridiagonal matrix."""
    layers: list[list[BlockMatrix]] = []
    for block in blocks:
        if not layers or not all(_disjoint(block, other) for other in layers[-1]):
            layers.append([])
        layers[-1].append(block)
    return layers


def most_entries(segments: Sequence[Segment]) -> float:
    """A bound on the number of entries that are not zero."""
    return sum(2 * np.sum(2.0 ** _core.count_ones(s.shapes[:, VARYING])) for s in segments)


def dense_matrix(segments: Sequence[Segment], num_qubits: int, threads: int) -> Array:
    dtype = np.dtype(
        np.complex128 if _core.has_complex_entries(segments, num_qubits) else np.float64
    )
    require_memory(
        dtype.itemsize << 2 * num_qubits,
        f"a dense matrix on {num_qubits} qubits",
        "use to_matrix(sparse=True), or stream the terms with chunks()",
    )
    matrix = np.zeros((1 << num_qubits, 1 << num_qubits), dtype)
    for segment in segments:
        _core.add_diagonals(segment, matrix, threads)
    _core.diagonals_to_matrix(matrix, threads)
    return matrix


def sparse_matrix(
    segments: Sequence[Segment], num_qubits: int, threads: int
) -> "scipy.sparse.csr_array[np.float64]":
    size = 1 << num_qubits
    # An entry takes its value and column, and at most as much again while it is tabulated.
    itemsize = 16 if _core.has_complex_entries(segments, num_qubits) else 8
    require_memory(
        8 * size + (2 * itemsize + 8) * min(most_entries(segments), size * size),
        f"a sparse matrix on {num_qubits} qubits",
        "stream the terms with chunks(), or apply the sum to a vector with @",
    )
    matrix = scipy.sparse.csr_array(
        _core.sparse_matrix(segments, num_qubits, threads), shape=(size, size)
    )
    matrix.has_canonical_format = True
    return matrix
