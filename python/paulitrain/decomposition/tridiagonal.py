"""Tridiagonal operators, given by constants, arrays or functions of the index."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from paulitrain import _core
from paulitrain._checks import (
    Array,
    as_numbers,
    call_on,
    check_finite,
    check_int,
    check_positive,
    check_scalar,
    is_scalar,
    qubits_of,
)
from paulitrain._relay import on_calling_thread
from paulitrain._runtime import thread_count
from paulitrain.decomposition.entries import Entries, Field, nodes_of
from paulitrain.decomposition.layers import AxisBands, Bands
from paulitrain.decomposition.stencil import Stencil, bands_of_stencil

MAX_QUBITS = 62

BandLike: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]


class _BandFunction(NamedTuple):
    name: str
    function: Callable[[Array], ArrayLike]

    def _called(self, indices: Array) -> Array:
        return call_on(self.name, functools.partial(on_calling_thread, self.function), indices)

    def at(self, nodes: Sequence[Array]) -> Array:
        # The nodes may be read again, and the function may write to its argument.
        return self._called(nodes[0].flatten()).reshape(nodes[0].shape)

    def on(self, ranges: Sequence[range]) -> Array:
        return self._called(nodes_of(ranges)[0])


def _band(name: str, source: Any) -> Entries:
    if is_scalar(source):
        return Entries.of(name, Field(check_scalar(name, source)))
    if callable(source):
        function = _BandFunction(name, source)
        return Entries.of(name, Field(function.at, [0], shortcut=function.on))
    array = as_numbers(name, source)
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}; it must be one-dimensional")
    is_plain = (
        array.dtype in (np.float64, np.complex128)
        and array.flags.c_contiguous
        and array.flags.aligned
    )
    if not (is_plain and _core.all_finite(array, thread_count())):
        check_finite(name, array)
    return Entries.of(name, Field(array, [0]))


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
    points : sequence of int, optional
        The indices of narrow features in the functions, which `decompose` with ``tol`` then cannot
        miss.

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
        points: Sequence[int] = (),
    ) -> None:
        diagonal, above = _band("diag", diag), _band("upper", upper)
        below = None if lower is None else _band("lower", lower)
        lengths = [
            (band.name, len(array), int(band is not diagonal))
            for band in (diagonal, above, below)
            if band and (array := band.fields[0].array) is not None
        ]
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
        n = check_int("num_qubits", num_qubits, 1, MAX_QUBITS)
        for name, length, lack in lengths:
            if length + lack != 1 << n:
                raise ValueError(f"{name} has length {length}; {n} qubits need {(1 << n) - lack}")
        if np.ndim(points) != 1:
            raise TypeError(f"points must be a sequence of indices, not {points!r}")
        nodes = [[check_int("an index in points", index, 0, (1 << n) - 1)] for index in points]
        self._bands = Bands([AxisBands(n, diagonal, above, below)], (), nodes, bool(lengths))

    @property
    def num_qubits(self) -> int:
        """The number of qubits. The operator has ``2**num_qubits`` rows."""
        return self._bands.num_qubits

    def __repr__(self) -> str:
        return f"<Tridiagonal, {self.num_qubits} qubits>"


def tridiagonal_of(bands: Bands) -> Tridiagonal:
    operator = Tridiagonal.__new__(Tridiagonal)
    operator._bands = bands
    return operator


def bands_of(operator: Tridiagonal | Stencil) -> Bands:
    return bands_of_stencil(operator) if isinstance(operator, Stencil) else operator._bands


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
