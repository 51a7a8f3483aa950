"""Tridiagonal operators, given by constants, arrays or functions of the index."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from paulitrain import _core
from paulitrain._checks import (
    Array,
    as_double,
    as_numbers,
    call_on,
    check_finite,
    check_int,
    check_positive,
    check_scalar,
    is_scalar,
    qubits_of,
)
from paulitrain._runtime import thread_count

MAX_QUBITS = 62

BandLike: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]


class Band:
    """One diagonal of a matrix."""

    def __init__(self, name: str, source: Any) -> None:
        self.name = name
        self.constant: complex | None = None
        self.array: Array | None = None
        self.function = source if callable(source) else None
        if is_scalar(source):
            self.constant = check_scalar(name, source)
        elif self.function is None:
            self.array = as_numbers(name, source)
            if self.array.ndim != 1:
                raise ValueError(f"{name} has shape {self.array.shape}; it must be one-dimensional")
            is_plain = self.is_double_array and self.array.flags.c_contiguous
            if not (is_plain and _core.all_finite(self.array, thread_count())):
                check_finite(name, self.array)

    @property
    def is_double_array(self) -> bool:
        """Whether the kernels can read it where it is."""
        array = self.array
        return (
            array is not None and array.dtype in (np.float64, np.complex128) and array.flags.aligned
        )

    def read(self, indices: range) -> Array:
        """Return the entries as float64 or complex128. The result must not be written to."""
        if self.array is not None:
            return as_double(self.array[indices.start : indices.stop : indices.step])
        if self.constant is not None:
            return np.full(len(indices), self.constant)
        points = np.arange(indices.start, indices.stop, indices.step, dtype=np.int64)
        # Past 2**53, NumPy miscounts the length of a range.
        if len(points) != len(indices):
            points = indices.start + indices.step * np.arange(len(indices), dtype=np.int64)
        return call_on(self.name, self.function, points)

    def check(self, indices: range) -> None:
        """Raise if an entry is not finite."""
        values = self.read(indices)
        for at in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ValueError(
                f"{self.name} is {values[at]} at index {indices[at]}; it must be finite"
            )


class Bands(NamedTuple):
    # The diagonal is a sum of layers that are transformed apart, so that a small one survives.
    layers: tuple[Band, ...]
    upper: Band
    lower: Band | None
    # Entry (0, last) of a periodic discretisation. Entry (last, 0) is its conjugate.
    corner: complex = 0.0


class Tridiagonal:
    """A tridiagonal operator on ``2**num_qubits`` points, for `decompose` and `coefficient`.

    Each diagonal is a number, an array, which is not copied, or a function. A function maps an
    int64 array of indices i to the entries there, and is called on a part of them at a time.
    To see the matrix, call ``decompose(operator).to_matrix()``.

    Parameters
    ----------
    diag : number, array_like or callable
        The entries ``(i, i)``. An array has ``2**num_qubits`` items.
    upper : number, array_like or callable
        The entries ``(i, i + 1)``. An array has ``2**num_qubits - 1`` items.
    lower : number, array_like or callable, optional
        The entries ``(i + 1, i)``, given likewise. The default is the conjugate of `upper`.
    num_qubits : int, optional
        From 1 to 62. By default it follows from an array's length, so it is needed if there is no
        array.

    Examples
    --------
    >>> from paulitrain import decompose
    >>> dict(decompose(Tridiagonal(lambda i: i, 1.0, num_qubits=1)))
    {'I': 0.5, 'Z': -0.5, 'X': 1.0}
    """

    def __init__(
        self,
        diag: BandLike,
        upper: BandLike,
        lower: BandLike | None = None,
        *,
        num_qubits: int | None = None,
    ) -> None:
        self._bands = Bands(
            (Band("diag", diag),),
            Band("upper", upper),
            None if lower is None else Band("lower", lower),
        )
        bands = [(self._bands.layers[0], 0), (self._bands.upper, 1), (self._bands.lower, 1)]
        lengths = [(b.name, len(b.array), lack) for b, lack in bands if b and b.array is not None]
        if num_qubits is None:
            if not lengths:
                raise ValueError("num_qubits is needed when no diagonal is an array")
            name, length, lack = lengths[0]
            num_qubits = qubits_of(length + lack)
            if num_qubits is None:
                raise ValueError(
                    f"{name} has length {length}; diag needs a power of two (at least 2), and "
                    "upper and lower one less. For other sizes, decompose a SciPy sparse matrix "
                    "with pad"
                )
        self._num_qubits = check_int("num_qubits", num_qubits, 1, MAX_QUBITS)
        for name, length, lack in lengths:
            if length + lack != 1 << self._num_qubits:
                needed = (1 << self._num_qubits) - lack
                raise ValueError(f"{name} has length {length}; {num_qubits} qubits need {needed}")

    @property
    def num_qubits(self) -> int:
        """The number of qubits. The operator has ``2**num_qubits`` rows."""
        return self._num_qubits

    def __repr__(self) -> str:
        return f"<Tridiagonal, {self._num_qubits} qubits>"


def from_bands(bands: Bands, num_qubits: int) -> Tridiagonal:
    operator = Tridiagonal.__new__(Tridiagonal)
    operator._bands, operator._num_qubits = bands, num_qubits
    return operator


def bands_of(operator: Tridiagonal) -> Bands:
    return operator._bands


def laplacian(num_qubits: int, *, h: float = 1.0) -> Tridiagonal:
    """Return the second difference ``(1, -2, 1) / h**2``, with Dirichlet ends, as a `Tridiagonal`.

    Parameters
    ----------
    num_qubits : int
        From 1 to 62. The operator acts on ``2**num_qubits`` points.
    h : float, default 1
        The spacing of the points.

    Examples
    --------
    >>> from paulitrain import decompose
    >>> dict(decompose(laplacian(2)))
    {'II': -2.0, 'IX': 1.0, 'XX': 0.5, 'YY': 0.5}
    """
    h = check_positive("h", h)
    if not 1e-150 < h < 1e150:
        raise ValueError(f"h is {h}, so 1 / h**2 is past the range of float64")
    return Tridiagonal(-2 / h**2, 1 / h**2, num_qubits=num_qubits)
