"""What MPS and MPO share.

The functions after the class are how the rest of the package makes and reads trains. They are not
methods, because every method without an underscore is public.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from paulitrain import _core
from paulitrain._checks import (
    TINY,
    Array,
    as_double,
    as_numbers,
    check_finite,
    check_scalar,
    import_optional,
    is_scalar,
    qubits_of,
    warn,
)
from paulitrain._memory import require_memory
from paulitrain._runtime import cached, serial_blas
from paulitrain.grid.grid import Grid, have_same_nodes
from paulitrain.train import chain
from paulitrain.train.error_bounds import EXACT, ErrorBound
from paulitrain.train.limits import Limits
from paulitrain.train.quimb_networks import quimb_cores

T = TypeVar("T", bound="Train")


class Train:
    """An immutable product of cores."""

    __array_ufunc__ = None

    _COLUMNS: ClassVar[int]
    _LAYOUT: ClassVar[str]
    _QUIMB_CLASS: ClassVar[str]

    # What operations return, if not this class.
    _RESULT: ClassVar[Any] = None

    _chain: chain.Cores
    _bound: ErrorBound = EXACT
    # Of a solution: where its entries lie, so that two on different grids are not mixed unawares.
    _grids: Sequence[Grid] = ()

    def __init__(self, cores: Iterable[ArrayLike]) -> None:
        middle = (2,) * self._COLUMNS
        arrays = [as_double(as_numbers("cores", core)) for core in cores]
        if not arrays:
            raise ValueError("cores is empty; a train needs at least one")
        bond = 1
        for site, core in enumerate(arrays):
            if core.shape[1:-1] != middle or core.size == 0:
                raise ValueError(f"cores[{site}] has shape {core.shape}, not {self._LAYOUT}")
            if len(core) != bond:
                raise ValueError(f"cores[{site}] has left bond {len(core)}; it must be {bond}")
            check_finite(f"cores[{site}]", core)
            bond = core.shape[-1]
        if bond != 1:
            raise ValueError(f"cores[-1] has right bond {bond}; it must be 1")
        self._adopt([core.reshape(len(core), 2, self._COLUMNS, -1).copy() for core in arrays])

    def _adopt(self, cores: Sequence[Array]) -> None:
        dtype = complex if any(core.dtype.kind == "c" for core in cores) else float
        self._chain = [np.ascontiguousarray(core, dtype).view() for core in cores]
        for core in self._chain:
            core.flags.writeable = False

    def _like(self: T, cores: Sequence[Array], bound: ErrorBound) -> T:
        return place_on(from_cores(type(self), cores, bound), self._grids)

    @classmethod
    def from_dense(
        cls: type[T], a: ArrayLike, *, tol: float | None = None, max_bond: int | None = None
    ) -> T:
        """Return the train of an array, by singular value decompositions.

        Parameters
        ----------
        a : array_like
            For an MPS, a vector of length ``2**n``. For an MPO, a square matrix of that side.
        tol : float, default 1e-14
            The relative error allowed, in the Frobenius norm.
        max_bond : int, optional
            The largest bond allowed; by default there is no limit. It wins over `tol`, with a
            RuntimeWarning if both are given and `tol` is missed.
        """
        limits = Limits(tol, max_bond, 1e-14)
        array = as_numbers("a", a)
        n = qubits_of(len(array)) if array.ndim else None
        if n is None or array.shape != (1 << n,) * cls._COLUMNS:
            kind = "a vector whose length" if cls._COLUMNS == 1 else "a square matrix whose side"
            raise ValueError(f"a has shape {array.shape}; it must be {kind} is 2, 4, 8, ...")
        require_memory(48 * array.size, "factoring this array", "see from_function and from_pauli")
        check_finite("a", array)
        by_site = np.arange(n * cls._COLUMNS).reshape(cls._COLUMNS, n).T.ravel()
        tensor = as_double(array).reshape((2,) * len(by_site)).transpose(by_site).ravel()
        with serial_blas():
            sides = [2 * cls._COLUMNS] * n
            cores, exponent, error = _core.factor_dense(tensor, sides, limits.tol, limits.max_bond)
        limits.report(error)
        cores = [core.reshape(len(core), 2, cls._COLUMNS, -1) for core in cores]
        return truncated(cls, cores, exponent, error, cores[-1], EXACT)

    @classmethod
    def from_quimb(cls: type[T], train: Any) -> T:
        """Return the train with the entries of one of quimb's.

        Parameters
        ----------
        train : MatrixProductState or MatrixProductOperator
            A state for an MPS, or an operator for an MPO, with open ends and sites of size 2. Its
            site 0 becomes core 0. An operator acts as the identity on the sites that it lacks.
        """
        kind = getattr(import_optional("quimb.tensor", "quimb"), cls._QUIMB_CLASS)
        if not isinstance(train, kind):
            raise TypeError(f"train must be a {cls._QUIMB_CLASS}, not {type(train).__name__}")
        cores = quimb_cores(train, cls._COLUMNS)
        power = float(train.exponent) * math.log2(10)
        return from_cores(cls, chain.times_exp2(cls(cores)._chain, power))

    def to_quimb(self) -> Any:
        """Return a copy as quimb's ``MatrixProductState`` or ``MatrixProductOperator``."""
        kind = getattr(import_optional("quimb.tensor", "quimb"), self._QUIMB_CLASS)
        arrays = [core.copy() for core in self.cores]
        arrays[0] = arrays[0][0]
        arrays[-1] = arrays[-1][..., 0]
        return kind(arrays, shape="lpr" if self._COLUMNS == 1 else "ludr")

    @property
    def cores(self) -> list[Array]:
        """A list of read-only float64 or complex128 arrays, one for each qubit.

        Their shape is ``(left, 2, right)`` in an MPS, and ``(left, 2, 2, right)`` in an MPO. Core 0
        belongs to the highest bit of the index.
        """
        return [core[:, :, 0] if self._COLUMNS == 1 else core for core in self._chain]

    @property
    def num_qubits(self) -> int:
        """The number of cores. The vector or matrix has ``2**num_qubits`` rows."""
        return len(self._chain)

    @property
    def bond_dims(self) -> list[int]:
        """A list of the sizes of the ``num_qubits - 1`` bonds that join neighbouring cores."""
        return [len(core) for core in self._chain[1:]]

    @property
    def truncation_error(self) -> float:
        """A bound on the relative Frobenius error from all truncations that led here.

        It is carried through sums and products. Floating-point round-off is not counted.
        """
        if self._bound.is_exact:
            return 0.0
        error, reference = self._bound.log2_error, self._bound.log2_reference
        return chain.exp2(error - (self._log2_norm if reference is None else reference))

    @cached
    def _log2_norm(self) -> float:
        mantissa, exponent = chain.norm_parts(self._chain)
        return chain.log2(mantissa) + exponent

    def norm(self) -> float:
        """Return the Frobenius norm, which for an MPS is the 2-norm of its vector.

        It stays accurate for a difference of nearly equal trains.
        """
        with chain.threads_for_rounding(self._chain):
            return float(in_range("the norm", np.array(chain.norm(self._chain))))

    def to_dense(self) -> Array:
        """Return all entries as a NumPy array: a vector for an MPS, and a matrix for an MPO."""
        n, columns = self.num_qubits, self._COLUMNS
        require_memory(
            columns * self._chain[0].itemsize << n * columns,
            f"a dense {type(self).__name__} on {n} qubits",
            "keep it as a train, and read entries with MPS.at(indices)",
        )
        dense = chain.to_dense if columns == 1 else chain.to_matrix
        return in_range("an entry", dense(self._chain))

    def compress(self: T, *, tol: float | None = None, max_bond: int | None = None) -> T:
        """Return the train with smaller bonds, at a cost of ``O(num_qubits * bond**3)``.

        Parameters
        ----------
        tol : float, default 1e-14
            The relative error that this call may add, in the Frobenius norm.
        max_bond : int, optional
            The largest bond allowed; by default there is no limit. It wins over `tol`, with a
            RuntimeWarning if both are given and `tol` is missed.
        """
        limits = Limits(tol, max_bond, 1e-14)
        with chain.threads_for_rounding(self._chain):
            result, error = rounded(self, limits.tol, limits.max_bond)
        limits.report(error)
        return place_on(result, self._grids)

    def conj(self: T) -> T:
        """Return the train with every entry conjugated."""
        return self._like([core.conj() for core in self._chain], self._bound)

    def kron(self: T, other: T) -> T:
        """Return the Kronecker product, in which this train has the highest bits.

        Parameters
        ----------
        other : MPS or MPO
            The right factor, of the same kind as this train and any number of qubits.
        """
        if not isinstance(other, Train) or other._COLUMNS != self._COLUMNS:
            raise TypeError(f"other must be an {type(self).__name__}, not {type(other).__name__}")
        bound = ErrorBound(log2_spectral=self._bound.log2_spectral + other._bound.log2_spectral)
        if not (self._bound.is_exact and other._bound.is_exact):
            error = self._bound.log2_product_error(self._log2_norm, other._bound, other._log2_norm)
            bound = bound.widened(error)
        return from_cores(type(self), self._chain + other._chain, bound)

    def __add__(self: T, other: T) -> T:
        if not isinstance(other, Train) or other._COLUMNS != self._COLUMNS:
            return NotImplemented
        check_same_size(self, other)
        cores = chain.add(self._chain, other._chain)
        return self._like(cores, self._bound.plus(other._bound))

    def __radd__(self: T, other: int) -> T:
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __sub__(self: T, other: T) -> T:
        return self + -other if isinstance(other, Train) else NotImplemented

    def __neg__(self: T) -> T:
        return self._like([-self._chain[0], *self._chain[1:]], self._bound)

    def __mul__(self: T, factor: complex) -> T:
        if not is_scalar(factor):
            return NotImplemented
        factor = check_scalar("factor", factor)
        return self._like(chain.scale(self._chain, factor), self._bound.scaled(factor))

    __rmul__ = __mul__

    def __truediv__(self: T, divisor: complex) -> T:
        if not is_scalar(divisor):
            return NotImplemented
        divisor = check_scalar("divisor", divisor)
        size = max(abs(divisor.real), abs(divisor.imag))
        if not size:
            raise ZeroDivisionError("cannot divide a train by zero")
        if TINY < size < 1 / TINY:
            return self * (1 / divisor)
        # The reciprocal would leave the range of float64, so an exact factor goes first.
        factor = 2.0 ** (100 if size < 1 else -100)
        return self * factor / (divisor * factor)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}, {self.num_qubits} qubits, {self._chain[0].dtype}, "
            f"bonds up to {max(self.bond_dims, default=1)}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return from_cores, (type(self), self._chain, self._bound)


def from_cores(kind: type[T], cores: Sequence[Array], bound: ErrorBound = EXACT) -> T:
    """Wrap bare cores, which are neither checked nor copied."""
    train: T = object.__new__(kind._RESULT or kind)
    train._adopt(cores)
    train._bound = bound
    return train


def approximating(kind: type[T], cores: Sequence[Array], error: float) -> T:
    """Wrap bare cores that have this relative error."""
    train = from_cores(kind, cores)
    return with_bound(train, ErrorBound(chain.log2(error) + train._log2_norm)) if error else train


def with_bound(train: T, bound: ErrorBound) -> T:
    """The same cores, with another bound on their error."""
    other = type(train).__new__(type(train))
    vars(other).update(vars(train), _bound=bound)
    return other


def place_on(train: T, grids: Sequence[Grid]) -> T:
    train._grids = grids
    return train


def cores_of(train: Train) -> chain.Cores:
    return train._chain


def bound_of(train: Train) -> ErrorBound:
    return train._bound


def log2_norm(train: Train) -> float:
    return train._log2_norm


def truncated(
    kind: type[T], cores: chain.Cores, exponent: int, error: float, centre: Array, old: ErrorBound
) -> T:
    """Wrap the result of a truncating sweep, whose cores but `centre` are orthonormal."""
    log2_after = chain.log2(float(np.linalg.norm(centre.ravel()))) + exponent
    log2_before = log2_after - 0.5 * math.log2(max(1 - error**2, TINY))
    bound = old.widened(chain.log2(error) + log2_before)
    if bound.log2_reference is None:
        bound = bound._replace(log2_reference=log2_before)
    train = from_cores(kind, chain.spread(cores, exponent), bound)
    vars(train)["_log2_norm"] = log2_after
    return train


def rounded(train: T, tol: float, max_bond: int) -> tuple[T, float]:
    """Return the compressed train, and the relative error that this adds."""
    cores, exponent, error = _core.compress(train._chain, tol, max_bond)
    return truncated(type(train), cores, exponent, error, cores[0], train._bound), error


def product_bound(a: Train, b: Train) -> ErrorBound:
    """Of ``a @ b``."""
    check_same_size(a, b)
    bound = ErrorBound(log2_spectral=a._bound.log2_spectral + b._bound.log2_spectral)
    if a._bound.is_exact and b._bound.is_exact:
        return bound
    size_a, size_b = (min(train._bound.log2_spectral, train._log2_norm) for train in (a, b))
    return bound.widened(a._bound.log2_product_error(size_a, b._bound, size_b))


def product(a: Train, b: T, cores: chain.Cores | None = None) -> T:
    """Return ``a @ b`` with its error bound. `cores` are the product's, if already formed."""
    bound = product_bound(a, b)
    return from_cores(type(b), cores or chain.multiply(a._chain, b._chain), bound)


def check_same_size(a: Train, b: Train) -> None:
    if a.num_qubits != b.num_qubits:
        raise ValueError(f"the trains have {a.num_qubits} and {b.num_qubits} qubits")
    if not all(map(have_same_nodes, a._grids, b._grids)):
        warn(
            "these solutions are on different grids, so this joins values from different places; "
            "solve both on one finite interval, or evaluate them at the same coordinates"
        )


def in_range(what: str, values: Array) -> Array:
    if not np.isfinite(values).all():
        raise OverflowError(f"{what} is past the range of float64; scale the train down first")
    return values
