from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Array: TypeAlias = NDArray[Any]
_Masks: TypeAlias = NDArray[np.uint64]
_Segment: TypeAlias = tuple[_Masks, _Masks, _Array]
_Cores: TypeAlias = Sequence[_Array]
# Cores, the power of two that multiplies them, and the relative truncation error.
_Train: TypeAlias = tuple[list[_Array], int, float]

simd_level: str
has_openmp: bool

def default_threads() -> int: ...
def decompose_dense(matrix: _Array, denoise: bool, threads: int, /) -> _Segment: ...
def find_diagonals(
    rows: _Array,
    columns: _Array,
    values: _Array,
    num_qubits: int,
    compressed: bool,
    transposed: bool,
    threads: int,
    /,
) -> _Masks: ...
def decompose_sparse(
    rows: _Array,
    columns: _Array,
    values: _Array,
    num_qubits: int,
    compressed: bool,
    transposed: bool,
    diagonals: _Masks,
    denoise: bool,
    threads: int,
    /,
) -> _Segment: ...
def walsh(plane: _Array, threads: int) -> float: ...
def round_off_floor(bits: int, abs_sum: float, /) -> float: ...
def pack_block(
    num_qubits: int,
    x: int,
    odd: bool,
    varying: int,
    anchor: int,
    first_key: int,
    real: _Array | None,
    imag: _Array | None,
    floor: float,
    threads: int,
    /,
) -> _Segment: ...
def write_terms(
    blocks: _Masks,
    words: _Masks,
    values: _Array,
    num_qubits: int,
    start: int,
    field: str,
    out: _Array,
    threads: int,
    /,
) -> None: ...
def add_diagonals(
    blocks: _Masks, words: _Masks, values: _Array, out: _Array, threads: int, /
) -> None: ...
def diagonals_to_matrix(out: _Array, threads: int, /) -> None: ...
def matrix_element(x: int, z: int, row: int, /) -> complex: ...
def partial_trace(x: int, z: int, rows: _Masks, entries: _Array, /) -> complex: ...

# These four broadcast, and return an int for scalar arguments.
def count_ones(bits: ArrayLike, /) -> Any: ...
def deposit(value: ArrayLike, mask: ArrayLike, /) -> Any: ...
def extract(value: ArrayLike, mask: ArrayLike, /) -> Any: ...
def top_bit(bits: ArrayLike, /) -> Any: ...
def balance(cores: _Cores, /) -> _Train: ...
def orthogonalize(cores: _Cores, /) -> _Train: ...
def compress(cores: _Cores, tol: float, max_bond: int, /) -> _Train: ...
def multiply(a: _Cores, b: _Cores, /) -> _Train: ...
def multiply_truncated(a: _Cores, b: _Cores, tol: float, max_bond: int, /) -> _Train: ...
def overlaps(a: _Cores, b: _Cores, /) -> _Train: ...
def factor_dense(tensor: _Array, sides: Sequence[int], tol: float, max_bond: int, /) -> _Train: ...
def evaluate(cores: _Cores, digits: NDArray[np.uint8], threads: int, /) -> _Array: ...
def count_below(table: _Array, periodic: bool, shifts: _Array, threads: int, /) -> _Array: ...
