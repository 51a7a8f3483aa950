from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Array: TypeAlias = NDArray[Any]
_Masks: TypeAlias = NDArray[np.uint64]
_Segment: TypeAlias = tuple[_Masks, _Masks, _Array]
# With the two fields of Symmetry in cpp/pauli/round_off.h.
_Decomposition: TypeAlias = tuple[_Segment, float, float]
_Cores: TypeAlias = Sequence[_Array]
# Cores, the power of two that multiplies them, and the relative truncation error.
_Train: TypeAlias = tuple[list[_Array], int, float]
_Pieces: TypeAlias = tuple[int, _Array, _Array]
_Points: TypeAlias = tuple[float, float, float, float, float, int]
_Ends: TypeAlias = tuple[float, float, float, bool]

terms: int
symbol_at_four_nodes: float
simd_level: str
has_openmp: bool

def default_threads() -> int: ...
def decompose_dense(matrix: _Array, denoise: bool, threads: int, /) -> _Decomposition: ...
def is_ordered(
    rows: _Array,
    columns: _Array,
    values: _Array,
    num_qubits: int,
    compressed: bool,
    transposed: bool,
    threads: int,
    /,
) -> bool: ...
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
) -> _Decomposition: ...

# Returns the absolute sum of the input, and its largest size.
def walsh(plane: _Array, threads: int) -> tuple[float, float]: ...
def allowed_change(largest_input: float, /) -> float: ...
def harmless_floor(
    planes: Sequence[_Array], floor: float, allowed: float, threads: int, /
) -> float: ...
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
def extend_environment(environment: _Array, state: _Array, operator: _Array, /) -> _Array: ...
def pair_matrix(left: _Array, first: _Array, second: _Array, right: _Array, /) -> _Array: ...
def left_singular(matrix: _Array, /) -> tuple[_Array, _Array]: ...
def factor_piecewise(functions: Sequence[_Pieces], tol: float, threads: int, /) -> list[_Train]: ...
def positions(points: _Points, nodes: _Array, /) -> _Array: ...
def interpolation_weights(
    points: _Points, periodic: bool, left_ghost: float, right_ghost: float, x: _Array, /
) -> tuple[_Array, _Array]: ...
def evaluate_pieces(function: _Pieces, nodes: _Array, threads: int, /) -> _Array: ...
def subdivide(function: _Pieces, starts: _Array, /) -> _Array: ...
def sample_nodes(starts: _Array, sizes: _Array, /) -> _Array: ...
def try_polynomials(
    starts: _Array,
    sizes: _Array,
    values: _Array,
    rounding: _Array,
    probes: _Array,
    probe_values: _Array,
    relative: float,
    floor: float,
    graded: bool,
    threads: int,
    /,
) -> tuple[_Array, _Array, _Array, _Array, _Array]: ...

class Pencil:
    def __init__(
        self, inverse_p: _Array, q: _Array, w: _Array, h: float, ends: _Ends, /
    ) -> None: ...
    @property
    def unit(self) -> float: ...
    def brackets(
        self,
        first: int,
        count: int,
        of_value: float,
        of_gap: float,
        guesses: _Array,
        threads: int,
        /,
    ) -> _Array: ...
    def eigenvectors(self, values: _Array, seed: int, threads: int, /) -> _Array: ...
    def apply(self, stiffness_factor: float, mass_factor: float, vectors: _Array, /) -> _Array: ...
    def solve(self, shift: float, load: _Array, /) -> _Array: ...

class Space:
    def __init__(
        self,
        inverse_p_q_w: Sequence[_Pieces],
        h: float,
        ends: _Ends,
        starts: _Array,
        degrees: _Array,
        coarser: Space | None,
        threads: int,
        /,
    ) -> None: ...
    @property
    def pencil(self) -> Pencil: ...
    def summaries(self) -> _Array: ...
    def load(self, density: _Pieces, threads: int, /) -> _Array: ...
    def integrals(
        self, vectors: _Array, values: _Array, smooth_flux: bool, threads: int, /
    ) -> _Array: ...
    def values(self, vectors: _Array, threads: int, /) -> _Array: ...
    def derivatives(self, vectors: _Array, threads: int, /) -> _Array: ...
    def fluxes(self, vectors: _Array, threads: int, /) -> _Array: ...
