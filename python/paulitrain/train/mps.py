"""The MPS class."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import Array, check_type
from paulitrain.grid.grid import Grid
from paulitrain.train import chain
from paulitrain.train.base import (
    Train,
    approximating,
    check_same_size,
    cores_of,
    in_range,
    product,
)
from paulitrain.train.functions import load_function
from paulitrain.train.limits import Limits
from paulitrain.train.several_variables import load_several

# A norm this far above the typical value lies in a singularity.
_SINGULAR_PEAK = 100


class MPS(Train):
    """A vector of length ``2**n`` as a matrix product state.

    States add, subtract and scale. ``a * b`` is their exact product entry by entry, and ``a @ b``
    their dot product without conjugation.

    Parameters
    ----------
    cores : sequence of arrays
        Shaped (left, 2, right), with outer bonds of 1. They are copied.

    Examples
    --------
    >>> ramp = MPS.from_dense(np.arange(16.0))
    >>> ramp.bond_dims, round((2 * ramp).at(5), 9)
    ([2, 2, 2], 10.0)
    """

    _COLUMNS = 1
    _LAYOUT = "(left, 2, right)"
    _QUIMB_CLASS = "MatrixProductState"

    @classmethod
    def from_function(
        cls,
        f: Callable[..., Any],
        grid: Any,
        *,
        tol: float | None = None,
        max_bond: int | None = None,
        points: ArrayLike = (),
    ) -> "MPS":
        """Return the values of `f` at a grid's nodes, without visiting them all.

        The result is checked on points that it was not fitted to, and a RuntimeWarning says if `f`
        is not resolved. Its `truncation_error` is then an estimate.

        Parameters
        ----------
        f : callable
            Of an array of x, or of one number at a time. It may return a constant. With several
            grids, it takes a coordinate for each.
        grid : Grid, array, or tuple of Grids
            From `SturmLiouville.grid`, or ``2**n`` positions, or from `EllipticProblem.grid`. The
            first of several has the highest bits.
        tol : float, default 1e-12
            The relative Frobenius error to aim for. By default, a function whose norm lies in a
            singularity is left uncompressed, so that its other values keep their digits.
        max_bond : int, optional
            Bounds every bond.
        points : array_like
            Where to look closely. A feature narrower than 3e-5 of the interval can be missed
            unless it is at an end or is named here. With several grids, these are tuples, and
            any peak whose tails do not reach far should be named.

        Examples
        --------
        >>> from paulitrain import SturmLiouville
        >>> grid = SturmLiouville(interval=(0, 1)).grid(40)
        >>> max(MPS.from_function(np.sin, grid).bond_dims)
        2
        >>> wave = MPS.from_function(lambda x, y, z: np.sin(x + 2 * y - z), (grid, grid, grid))
        >>> wave.num_qubits, max(wave.bond_dims)
        (120, 2)
        """
        limits = Limits(tol, max_bond, 1e-12)
        grids = list(grid) if isinstance(grid, tuple | list) else []
        if not any(isinstance(item, Grid) for item in grids):
            cores, error, peak = load_function("f", f, grid, limits.tol, points)
        elif len(grids) == 1:
            cores, error, peak = load_function("f", f, grids[0], limits.tol, points)
        else:
            for item in grids:
                check_type("each of grid", item, Grid)
            cores, error, peak = load_several(f, grids, limits.tol, max_bond, points)
        state = approximating(cls, cores, error)
        if tol is not None or peak < _SINGULAR_PEAK:
            state = state.compress(tol=max(limits.tol / 2, error))
        if max_bond is not None:
            exact = state.truncation_error
            state = state.compress(max_bond=max_bond)
            limits.report(state.truncation_error - exact)
        return state

    def inner(self, other: "MPS") -> Any:
        """Return the inner product, with this state conjugated, as a float or complex."""
        check_type("other", other, MPS)
        check_same_size(self, other)
        return in_range("the inner product", chain.gram(self._chain, cores_of(other))).item()

    def sum(self) -> Any:
        """Return the sum of all entries, as a float or complex."""
        ones = chain.constant(self.num_qubits)
        return in_range("the sum", chain.gram(ones, self._chain)).item()

    def at(self, indices: ArrayLike) -> Any:
        """Return the entries at integer indices of any shape, each in ``O(n * bond**2)``.

        Negative indices count from the end.
        """
        size = 1 << self.num_qubits
        array: Array = np.asarray(indices)
        if array.dtype.kind == "f" and not isinstance(indices, np.ndarray):
            # NumPy makes floats of a list that spans int64 and uint64.
            array = np.array(indices, object)
        is_big = array.dtype.kind == "O" and all(isinstance(i, int) for i in array.flat)
        if array.size and array.dtype.kind not in "iu" and not is_big:
            raise TypeError("indices must be integers; Spectrum.eigenfunction takes positions")
        for index in (int(array.min()), int(array.max())) if array.size else ():
            if not -size <= index < size:
                raise IndexError(f"indices has {index}, outside the 2**{self.num_qubits} entries")
        flat = array.astype(np.int64 if self.num_qubits < 63 else object).ravel()
        values = in_range("an entry", chain.evaluate(self._chain, flat)).reshape(array.shape)
        return values if array.ndim else values.item()

    def __mul__(self, factor: "MPS | complex") -> "MPS":
        if not isinstance(factor, MPS):
            return super().__mul__(factor)
        check_same_size(self, factor)
        # A state's norm bounds its entries, so this has the error bound of a product of matrices.
        return product(self, factor, chain.multiply(chain.diagonal(self._chain), cores_of(factor)))

    def __matmul__(self, other: "MPS") -> Any:
        if not isinstance(other, MPS):
            return NotImplemented
        return self.conj().inner(other)
