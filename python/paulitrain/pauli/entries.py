"""From packed terms back to matrix entries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain._memory import require_memory
from paulitrain.pauli.segment import ODD, VARYING, Segment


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
        flips = (_core.count_ones(z & np.uint64(x)) + 1 - odd) & 2
        weights = block.values * ((1.0 - flips) * float(block.copies()[0]))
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


def _is_complex(segments: Sequence[Segment]) -> bool:
    for segment in segments:
        odd = segment.per_value(segment.shapes[:, ODD] != 0)
        if segment.values.real[odd].any():
            return True
        if segment.values.dtype.kind == "c" and segment.values.imag[~odd].any():
            return True
    return False


def dense_matrix(segments: Sequence[Segment], num_qubits: int, threads: int) -> Array:
    dtype = np.dtype(np.complex128 if _is_complex(segments) else np.float64)
    require_memory(
        dtype.itemsize << 2 * num_qubits,
        f"a dense matrix on {num_qubits} qubits",
        "use to_matrix(sparse=True), or stream the terms with chunks()",
    )
    matrix = np.zeros((1 << num_qubits, 1 << num_qubits), dtype)
    for segment in segments:
        _core.add_diagonals(segment.blocks, segment.words, segment.values, matrix, threads)
    _core.diagonals_to_matrix(matrix, threads)
    return matrix


def sparse_matrix(
    segments: Sequence[Segment], num_qubits: int, threads: int
) -> "scipy.sparse.csr_array[np.float64]":
    size = 1 << num_qubits
    count = sum(np.sum(2.0 ** _core.count_ones(s.shapes[:, VARYING])) for s in segments)
    require_memory(
        8 * size + 128 * count,
        f"a sparse matrix on {num_qubits} qubits",
        "stream the terms with chunks()",
    )
    columns, rows, values = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], [np.zeros(0)]
    for segment in segments:
        for block in map(BlockMatrix.of, segment.split()):
            table = block.table(block.varying, threads)
            # Entries that should cancel come back as round-off, and must not fill the matrix. A
            # block may take a quarter of what a decomposition may change.
            floor = _core.round_off_floor(num_qubits, np.abs(block.weights).sum())
            sizes = np.abs(table)
            kept = np.flatnonzero(sizes > min(floor, _core.allowed_change(sizes.max()) / 4))
            j = _core.deposit(kept.astype(np.uint64), block.varying).astype(np.int64) | block.anchor
            columns += [j, j ^ block.x] if block.x else [j]
            rows += [j ^ block.x, j] if block.x else [j]
            values.append(table[kept])
            if block.x:
                values.append(-table[kept] if block.odd else table[kept])
    indices = np.concatenate(rows), np.concatenate(columns)
    matrix = scipy.sparse.csr_array((np.concatenate(values), indices), shape=(size, size))
    matrix.eliminate_zeros()
    return matrix
