"""The MPS class."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import (
    Array,
    check_int,
    check_real,
    check_scalar,
    check_seed,
    check_type,
    is_scalar,
)
from paulitrain._memory import require_memory
from paulitrain._runtime import serial_blas
from paulitrain.grid.grid import Grid
from paulitrain.train import chain
from paulitrain.train.base import (
    Train,
    approximating,
    check_same_size,
    cores_of,
    from_cores,
    in_range,
    product,
)
from paulitrain.train.elementwise import apply_elementwise
from paulitrain.train.functions import load_function
from paulitrain.train.leverage import draw_bits
from paulitrain.train.limits import Limits
from paulitrain.train.several_variables import load_several
from paulitrain.train.state_circuit import state_circuit

# A norm this far above the typical value lies in a singularity.
_SINGULAR_PEAK = 100
# The ufuncs that are operators of the class.
_EXACT: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
    np.conjugate: operator.methodcaller("conj"),
}


class MPS(Train):
    """A vector of length ``2**n`` as an immutable matrix product state, or tensor train.

    It has a *core* for each bit of the index, and an entry is the product of the matrices that its
    bits pick from the cores. The sizes of those matrices are the *bonds*.

    These operations are exact, so bonds grow until `compress` is called:

    - ``a + b``, ``a - b``, ``-a`` and the built-in ``sum``.
    - ``a + c``, ``a - c``, ``a * c`` and ``a / c``, for a number ``c``; `real` and `imag`.
    - ``a * b`` is the product entry by entry.
    - ``a @ b`` is the dot product, a number. Unlike `inner`, it does not conjugate.
    - ``operator @ a`` and ``a @ operator``, for an `MPO`.

    ``a / b``, ``c / a``, ``a ** c``, ``abs(a)`` and NumPy's ufuncs, such as ``np.exp(a)``, act
    entry by entry. They are fitted to about 1e-12 and checked at fresh points. The result is
    compressed, and its `truncation_error` is an estimate that includes the operands' errors.

    Parameters
    ----------
    cores : sequence of array_like
        Of shape ``(left, 2, right)``, from the highest bit down. Each right bond is the next core's
        left one, and the two outer bonds are 1. They are copied.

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
        is not resolved. Its `truncation_error` is an estimate unless every node was sampled.

        Parameters
        ----------
        f : callable
            Of an array of x, or of one number at a time. It may return a constant. With several
            grids, it takes a coordinate for each.
        grid : Grid, array_like or tuple of Grid
            From `SturmLiouville.grid`, or ``2**n`` positions, or from `EllipticProblem.grid`. The
            first of several has the highest bits.
        tol : float, default 1e-12
            The relative error to aim for, in the 2-norm. By default, a function whose norm lies in
            a singularity is left uncompressed, so that its other values keep their digits.
        max_bond : int, optional
            The largest bond allowed, which wins over `tol`. By default the result is not cut to a
            limit, but a fit of several variables gives up at a bond of 200 unless this is larger.
        points : array_like, optional
            Where to look closely; by default, nowhere in particular. A feature narrower than 3e-5
            of the interval can be missed unless it is at an end or is named here. With several
            grids, these are tuples, and the limit is 1 / 200 of a square or 1 / 40 of a cube. In
            more variables, any peak whose tails do not reach far should be named.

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
            grids = [grid]
        if len(grids) == 1:
            cores, error, peak = load_function(f, grids[0], limits.tol, points)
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
        """Return the inner product, with this state conjugated, as a float or complex.

        Parameters
        ----------
        other : MPS
            A state on the same number of qubits.
        """
        check_type("other", other, MPS)
        check_same_size(self, other)
        return in_range("the inner product", chain.gram(self._chain, cores_of(other))).item()

    def sum(self) -> Any:
        """Return the sum of all entries, as a float or complex."""
        ones = chain.constant(self.num_qubits)
        return in_range("the sum", chain.gram(ones, self._chain)).item()

    def at(self, indices: ArrayLike) -> Any:
        """Return some entries of the vector, each at a cost of ``O(num_qubits * bond**2)``.

        Parameters
        ----------
        indices : int or array_like of int
            Of any shape. Negative indices count from the end.

        Returns
        -------
        number or numpy.ndarray
            A float or complex for one integer, and otherwise an array of the shape of `indices`.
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

    def sample(self, count: int, *, seed: int | None = None) -> Array:
        """Draw indices at random, each with a chance in proportion to ``abs(entry)**2``.

        That is a measurement of all the qubits. The state need not be normalised.

        Parameters
        ----------
        count : int
            How many to draw. Each costs ``O(num_qubits * bond**2)``.
        seed : int, optional
            Makes the draw repeatable. By default each call draws afresh.

        Returns
        -------
        numpy.ndarray
            The indices, as int64, or as Python integers from 63 qubits on.

        Examples
        --------
        >>> set(MPS.from_dense([1, 0, 0, 1]).sample(100, seed=0).tolist())
        {0, 3}
        """
        count, n = check_int("count", count, 0), self.num_qubits
        self._check_is_not_zero("no entry can be drawn")
        require_memory(10 * n * count, f"drawing {count} indices", "draw fewer at a time")
        with serial_blas():
            bits = draw_bits(self._chain, count, np.random.default_rng(check_seed(seed)))
        return chain.to_indices(bits)

    def entropies(self) -> Array:
        """Return the entanglement entropy of each of the ``num_qubits - 1`` bonds, in nats.

        It is the von Neumann entropy of the qubits on either side, in the normalised state.

        Examples
        --------
        >>> MPS.from_dense([1, 0, 0, 1]).entropies().round(6)  # log(2)
        array([0.693147])
        """
        self._check_is_not_zero("it has no entropies")
        with chain.threads_for_rounding(self._chain):
            return chain.entropies(self._chain)

    def to_circuit(self, *, infidelity: float = 1e-6) -> Any:
        """Return a Qiskit circuit that prepares this state, normalised, from all zeros.

        It has CNOTs and one-qubit gates, the state's phase, and no helper qubits. Its qubit 0 is
        the lowest bit. A smooth function takes about as many CNOTs on any grid, and a bond of b
        takes up to about ``b**2`` for each qubit.

        Parameters
        ----------
        infidelity : float, default 1e-6
            The largest ``1 - abs(overlap)**2`` allowed. The error in the 2-norm is its square root.

        Returns
        -------
        qiskit.QuantumCircuit
            Its ``metadata`` has the "infidelity" that it reaches, "converged" for whether that was
            met, and the "kinetic_ratio". That is its kinetic energy over this state's, along the
            worst axis of any grid. Check it before you measure an energy: on a fine grid, tiny
            steps can make it far more than 1.

        Examples
        --------
        >>> circuit = MPS.from_dense([1, 0, 0, 1]).to_circuit()
        >>> circuit.count_ops()["cx"], circuit.metadata["infidelity"] < 1e-12
        (1, True)
        """
        if not 0 < (infidelity := check_real("infidelity", infidelity)) < 1:
            raise ValueError(f"infidelity is {infidelity}; it must be between 0 and 1")
        self._check_is_not_zero("it cannot be prepared")
        return state_circuit(self._chain, infidelity)

    def _check_is_not_zero(self, consequence: str) -> None:
        if self._log2_norm == -math.inf:
            raise ValueError(f"this state is zero, so {consequence}")

    @property
    def real(self) -> "MPS":
        """The real part, as a real state. A complex state's bonds double."""
        return self._like(chain.real_part(self._chain), self._bound._replace(log2_reference=None))

    @property
    def imag(self) -> "MPS":
        """The imaginary part, as a real state. A complex state's bonds double."""
        return (self * -1j).real if self._chain[0].dtype.kind == "c" else self * 0

    def _constant(self, number: Any) -> "MPS":
        return from_cores(MPS, chain.constant(self.num_qubits, check_scalar("the number", number)))

    def __add__(self, other: "MPS | complex") -> "MPS":
        term: Any = self._constant(other) if is_scalar(other) else other
        return super().__add__(term)

    def __radd__(self, other: complex) -> "MPS":
        if not is_scalar(other):
            return NotImplemented
        # The built-in sum starts from 0.
        return self if other == 0 else self + other

    def __sub__(self, other: "MPS | complex") -> "MPS":
        term: Any = self._constant(other) if is_scalar(other) else other
        return super().__sub__(term)

    def __rsub__(self, other: complex) -> "MPS":
        return -self + other if is_scalar(other) else NotImplemented

    def __mul__(self, factor: "MPS | complex") -> "MPS":
        if not isinstance(factor, MPS):
            return super().__mul__(factor)
        check_same_size(self, factor)
        # A state's norm bounds its entries, so this has the error bound of a product of matrices.
        return product(self, factor, chain.multiply(chain.diagonal(self._chain), cores_of(factor)))

    def __truediv__(self, divisor: "MPS | complex") -> "MPS":
        if isinstance(divisor, MPS):
            return cast(MPS, _elementwise(np.divide, self, divisor))
        return super().__truediv__(divisor)

    def __rtruediv__(self, other: "MPS | complex") -> Any:
        return _elementwise(np.divide, other, self)

    def __pow__(self, exponent: "MPS | complex") -> Any:
        return _elementwise(np.power, self, exponent)

    def __rpow__(self, base: "MPS | complex") -> Any:
        return _elementwise(np.power, base, self)

    def __abs__(self) -> Any:
        return _elementwise(np.abs, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:  # type: ignore[override]
        is_complex = np.dtype(options.get("dtype")) == complex
        if method != "__call__" or len(options) > is_complex or ufunc.nout != 1 or ufunc.signature:
            return NotImplemented
        # A NumPy number on the left of == comes here, and is never the same object.
        if ufunc in (np.equal, np.not_equal) and isinstance(inputs[0], np.generic | np.ndarray):
            return ufunc is np.not_equal
        if ufunc in _EXACT and (arguments := _arguments(inputs)):
            return _EXACT[ufunc](*arguments)
        return _elementwise(ufunc, *inputs, is_complex=is_complex)

    def __matmul__(self, other: "MPS") -> Any:
        if not isinstance(other, MPS):
            return NotImplemented
        return self.conj().inner(other)


def _arguments(inputs: Sequence[Any]) -> list[Any] | None:
    """Return them with plain numbers, or None if one is neither a number nor a state."""
    if not all(isinstance(item, MPS) or is_scalar(item) for item in inputs):
        return None
    return [check_scalar("the number", item) if is_scalar(item) else item for item in inputs]


def _elementwise(ufunc: np.ufunc, *inputs: Any, is_complex: bool = False) -> Any:
    if (arguments := _arguments(inputs)) is None:
        return NotImplemented
    first, *others = (item for item in arguments if isinstance(item, MPS))
    for other in others:
        check_same_size(first, other)
    return approximating(MPS, *apply_elementwise(ufunc, arguments, is_complex))
