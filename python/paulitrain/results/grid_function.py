"""The GridFunction class."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import (
    TINY,
    Array,
    check_int,
    check_real,
    check_scalar,
    is_scalar,
)
from paulitrain._runtime import cached, serial_blas
from paulitrain.cubature import gauss
from paulitrain.equations.eigen.result import train_tols
from paulitrain.equations.equation import Result, Task
from paulitrain.functions.box_integrals import integrand_field
from paulitrain.functions.fourier import check_tail
from paulitrain.functions.interface import Functions
from paulitrain.functions.loading import loaded_line
from paulitrain.functions.products import ProductFunctions
from paulitrain.grid.grid import MAX_QUBITS, Grid, check_inside
from paulitrain.plot.functions import draw_function
from paulitrain.problems.coefficients import Coefficient, KnownFunction, describe_function
from paulitrain.results.arithmetic import Approximation, Formula
from paulitrain.results.convergence import warn_of_cut_frames, warn_of_missed_frames
from paulitrain.train import chain
from paulitrain.train.base import cores_of, from_cores, log2_norm
from paulitrain.train.error_bounds import ErrorBound
from paulitrain.train.functions import NOISE
from paulitrain.train.mps import MPS

# Each derivative costs about two digits, so nothing is left of a higher one.
_MAX_DERIVATIVE = 6
# NumPy's functions that act like ufuncs, with their numbers of arguments.
_POINTWISE: dict[Any, int] = {np.where: 3, np.clip: 3, np.angle: 1, np.sinc: 1}
# These would take a GridFunction for a single number.
_OF_SAMPLES = {np.mean, np.max, np.min, np.amax, np.amin, np.std, np.gradient, np.linalg.norm}


def check_orders(name: str, given: Any, count: int, most: int) -> list[int]:
    """Return an order of derivative for each axis."""
    orders = [
        check_int(name, order, 0, most) for order in (given if np.iterable(given) else [given])
    ]
    if len(orders) != count and orders != [0]:
        raise ValueError(f"{name} is {given}; give an order for each of {count} axes")
    return orders if len(orders) == count else [0] * count


def _operator(function: np.ufunc, is_reflected: bool = False) -> Callable[..., Any]:
    def apply(self: "GridFunction", other: Any) -> Any:
        return _applied(function, *((other, self) if is_reflected else (self, other)))

    return apply


class GridFunction(MPS):  # numpydoc ignore=PR01
    """A solution as a function on its domain, which is also the `MPS` of its values at the nodes.

    `steady_state`, `diffuse`, `evolve` and `Spectrum.eigenfunction` return these. Call one with a
    number or an array for each axis, as ``u(x, y)``, or ``u(x, y, derivative=(1, 0))`` for a
    derivative. That never forms the dense state, and is linear between nodes. It serves wherever a
    function does, on any domain that it covers.

    With numbers, and with other GridFunctions on the same domain, ``+ - * / **``, ``abs`` and
    NumPy's ufuncs give a GridFunction, whose `error` includes those of its operands. With a plain
    `MPS` they give a plain one. The train has the first axis in its highest bits, and is built when
    it is first needed.

    Examples
    --------
    >>> from paulitrain import SturmLiouville, steady_state
    >>> u = steady_state(SturmLiouville(interval=(0, 2)), 2.0)  # x (2 - x)
    >>> u([0.5, 1.0]).round(12), u.converged
    (array([0.75, 1.  ]), True)
    >>> round(u(0.0, derivative=1), 12), round((3 * u + 1).integral(), 12)
    (2.0, 6.0)
    """

    _RESULT = MPS

    # What it is, or a formula that has yet to be fitted, or a function that returns it.
    _source: Approximation | Formula | Callable[[], Approximation]
    _max_bond: int = chain.UNBOUNDED
    # An eigenfunction is evaluated through its spectrum's functions, which needs no copy.
    _evaluate: Callable[[Sequence[ArrayLike]], Array] | None = None
    _axis_count: int

    def __init__(self, cores: Any) -> None:
        raise TypeError(
            "a GridFunction comes from a solver, such as steady_state; to load a function of your "
            "own, use GridFunction.from_function, or MPS.from_function for a plain train"
        )

    @classmethod
    def from_function(
        cls,
        f: Callable[..., Any],
        grid: Any,
        *,
        tol: float | None = None,
        max_bond: int | None = None,
        points: ArrayLike = (),
    ) -> MPS:
        """Return a function of x with its grid, so that it can be differentiated and integrated.

        That takes one `Grid`, between whose nodes the result is linear. With several, or with an
        array of positions, the result is a plain `MPS`.

        Parameters
        ----------
        f, grid, tol, max_bond, points : object
            As in `MPS.from_function`.

        Examples
        --------
        >>> from paulitrain import SturmLiouville
        >>> u = GridFunction.from_function(np.sin, SturmLiouville(interval=(0, np.pi)).grid(40))
        >>> round(u.integral(), 12), round(u.derivative()(np.pi / 3), 12)
        (2.0, 0.5)
        """
        if not isinstance(grid, Grid):
            return MPS.from_function(f, grid, tol=tol, max_bond=max_bond, points=points)
        with serial_blas():
            line, error = loaded_line(f, grid, tol, max_bond, points)
        return grid_function(ProductFunctions.of(line), error, error <= max(tol or 0, NOISE))

    @cached
    def _approximation(self) -> Approximation:
        source = self._source
        if isinstance(source, Formula):
            return source.fitted
        return source if isinstance(source, Approximation) else source()

    @property
    def _function(self) -> Functions:
        return self._approximation.function

    @cached
    def _grids(self) -> Sequence[Grid]:
        return self._function.grids

    @cached
    def _chain(self) -> chain.Cores:
        with serial_blas():
            train = from_cores(MPS, self._function.train(float(train_tols(np.array(self.error)))))
        is_cut = self._max_bond < chain.UNBOUNDED
        return cores_of(train.compress(max_bond=self._max_bond) if is_cut else train)

    def _log2_norm_without_train(self) -> float | None:
        if self._max_bond < chain.UNBOUNDED or self._axis_count == 1:
            return None
        return chain.log2(self._function.root_mean_square()) + self.num_qubits / 2

    @cached
    def _log2_norm(self) -> float:
        known = self._log2_norm_without_train()
        return log2_norm(from_cores(MPS, self._chain)) if known is None else known

    @cached
    def _bound(self) -> ErrorBound:
        return ErrorBound(
            chain.log2(self.error) + self._log2_norm if self._log2_norm > -math.inf else -math.inf
        )

    @property
    def grid(self) -> Any:
        """The Grid, or a tuple with one for each axis."""
        grids = self._grids
        return tuple(grids) if len(grids) > 1 else grids[0]

    @property
    def num_qubits(self) -> int:
        """The number of cores, over all the axes."""
        return sum(grid.num_qubits for grid in self._grids)

    @property
    def error(self) -> float:
        """An estimate of the root mean square of the error, over that of u. Neither is weighted."""
        return self._approximation.error

    @property
    def converged(self) -> bool:
        """Whether the solves behind it met their tolerances, and any formula was resolved."""
        return self._approximation.converged

    def norm(self) -> float:
        """Return the root of the sum of ``abs(u)**2`` over the nodes.

        Times the root of each axis's ``grid.h``, that is the root of the integral.
        """
        known = self._log2_norm_without_train()
        return super().norm() if known is None or known >= 1024 else chain.exp2(known)

    def __call__(self, *coordinates: ArrayLike, derivative: int | Sequence[int] = 0) -> Any:
        if len(coordinates) != (count := self._axis_count):
            raise TypeError(f"give {count} coordinate{'s' * (count > 1)}, not {len(coordinates)}")
        if not (isinstance(derivative, int) and derivative == 0):
            return self._derivative(check_orders("derivative", derivative, count, _MAX_DERIVATIVE))(
                *coordinates
            )
        if self._evaluate:
            values = self._evaluate(coordinates)
        else:
            values = self._function.at(0, [0] * count, coordinates)
        return values if values.ndim else values.item()

    @cached
    def _derivatives(self) -> dict[tuple[int, ...], "GridFunction"]:
        return {}

    def _derivative(self, orders: Sequence[int]) -> "GridFunction":
        if not any(orders):
            return self
        if (key := tuple(orders)) not in self._derivatives:
            self._derivatives[key] = _wrapped(self._approximation.derivative(orders))
        return self._derivatives[key]

    def derivative(self, order: int | Sequence[int] = 1) -> "GridFunction":
        """Return a derivative, which keeps its digits on any grid. Each order costs about two.

        Parameters
        ----------
        order : int, or one for each axis, default 1
            As in ``(0, 1)`` for the first derivative in y.

        Examples
        --------
        >>> from paulitrain import SturmLiouville, steady_state
        >>> u = steady_state(SturmLiouville(interval=(0, 2)), 2.0)  # x (2 - x)
        >>> u.derivative()([0.0, 1.5]).round(12)
        array([ 2., -1.])
        """
        return self._derivative(check_orders("order", order, self._axis_count, _MAX_DERIVATIVE))

    def _integrand(self, f: Any) -> Any:
        if known := describe_function(f):
            known.check_covers("f", self._function.domain)
        elif self._approximation.is_transform and callable(f):
            check_tail(self._function, self.error, f)
        return f

    def integral(self, f: Any = 1) -> Any:
        """Return the integral of ``f u`` over the domain, without its holes and without the weight.

        On a given grid it is the trapezoidal rule, or the midpoint rule between ends that are not
        Dirichlet.

        Parameters
        ----------
        f : number, callable, array or GridFunction, default 1
            In any form that `Spectrum.matrix_elements` takes.

        Examples
        --------
        >>> from paulitrain import SturmLiouville, steady_state
        >>> u = steady_state(SturmLiouville(interval=(0, 2)), 2.0)  # x (2 - x)
        >>> round(u.integral(lambda x: 3 * x), 12)
        4.0
        """
        with serial_blas():
            return self._function.integral(self._integrand(f))

    def expectation(self, f: Any) -> Any:
        """Return the integral of ``w f abs(u)**2``, over that of ``w abs(u)**2``.

        The weight w is that of the problem which u came from.

        Parameters
        ----------
        f : number, callable, array or GridFunction
            As in `integral`. If it is real, so is the result.

        Examples
        --------
        >>> from paulitrain import SturmLiouville, solve
        >>> ground = solve(SturmLiouville(q=np.square, interval=(-np.inf, np.inf))).eigenfunction(0)
        >>> round(ground.expectation(np.square), 12)
        0.5
        """
        with serial_blas():
            mean = self._function.mean(self._integrand(f))
        box = tuple(grid.interval for grid in self._grids)
        if len(box) == 1:
            return mean if len(Coefficient("f", f).on(self._grids[0]).parts()) > 1 else mean.real
        holes = getattr(self._function, "holes", ())
        return mean if len(integrand_field(f, box, holes).parts()) > 1 else mean.real

    def section(
        self,
        x: float | None = None,
        y: float | None = None,
        z: float | None = None,
        *more: float | None,
    ) -> "GridFunction":
        """Return the function of the other axes, where some have these coordinates.

        Parameters
        ----------
        x, y, z : float, optional
            The coordinates to fix. At least one axis must stay free.
        *more : float or None
            The same for the fourth axis and later ones.

        Examples
        --------
        >>> from paulitrain import EllipticProblem, steady_state
        >>> u = steady_state(EllipticProblem(box=[(0, 1), (0, 1)]), 1.0)
        >>> round(u.derivative((1, 0)).section(x=0).integral(), 6)  # the heat through one side
        0.25
        """
        domain, fixed = self._function.domain, {}
        for axis, coordinate in enumerate((x, y, z, *more)):
            name = "xyz"[axis] if axis < 3 else f"x{axis + 1}"
            if coordinate is not None and axis >= len(domain):
                raise ValueError(f"{name} is given, but this function has no axis {axis + 1}")
            if coordinate is not None:
                fixed[axis] = float(check_inside(domain[axis], name, check_real(name, coordinate)))
        if not 0 < len(fixed) < len(domain):
            raise ValueError(
                "a section fixes at least one coordinate and leaves at least one free; for a value "
                "at a point, call the function"
            )
        return _wrapped(self._approximation.section(fixed))

    def fourier(self) -> "GridFunction":
        """Return the Fourier transform, as a function of the wave numbers k, on up to three axes.

        On d axes it is ``(2 pi)**(-d / 2)`` times the integral of ``u exp(-i k.x)``, with u zero
        outside its domain. So ``abs(u.fourier())**2`` is a wave's momentum distribution. The range
        of k is chosen to hold it, and `error` includes what lies beyond.

        Examples
        --------
        >>> from paulitrain import SturmLiouville, solve
        >>> ground = solve(SturmLiouville(q=np.square, interval=(-np.inf, np.inf))).eigenfunction(0)
        >>> round(ground.fourier().expectation(np.square), 9)
        0.5
        """
        return _wrapped(self._approximation.fourier())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:  # type: ignore[override]
        if method != "__call__" or options or ufunc.nout != 1 or ufunc.signature:
            return NotImplemented
        return _applied(ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if not options and len(arguments) == _POINTWISE.get(function):
            return _applied(function, *arguments)
        if function in _OF_SAMPLES:
            raise TypeError(
                f"numpy.{function.__name__} needs an array; pass values u(x), or use the "
                "GridFunction's integral, expectation, derivative or norm"
            )
        if not hasattr(function, "__wrapped__"):
            return NotImplemented
        return function.__wrapped__(*arguments, **options)

    def __add__(self, other: Any) -> Any:
        return MPS.__add__(self, other) if type(other) is MPS else _applied(np.add, self, other)

    def __sub__(self, other: Any) -> Any:
        return (
            MPS.__add__(self, -other) if type(other) is MPS else _applied(np.subtract, self, other)
        )

    def __mul__(self, factor: Any) -> Any:
        return (
            super().__mul__(factor) if type(factor) is MPS else _applied(np.multiply, self, factor)
        )

    def __truediv__(self, divisor: Any) -> Any:
        if is_scalar(divisor) and divisor == 0:
            raise ZeroDivisionError("cannot divide a function by zero")
        return _applied(np.divide, self, divisor)

    def __radd__(self, other: Any) -> Any:
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else _applied(np.add, other, self)

    def __rmul__(self, factor: Any) -> Any:
        return _applied(np.multiply, factor, self)

    __rsub__ = _operator(np.subtract, is_reflected=True)
    __rtruediv__ = _operator(np.divide, is_reflected=True)
    __pow__ = _operator(np.power)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __rpow__ = _operator(np.power, is_reflected=True)

    def __neg__(self) -> Any:
        return self * -1

    def __pos__(self) -> "GridFunction":
        return self

    def __abs__(self) -> Any:
        return _applied(np.abs, self)

    def conj(self) -> Any:
        """Return the complex conjugate, as a GridFunction."""
        return _applied(np.conjugate, self)

    @property
    def real(self) -> Any:
        """The real part, as a GridFunction."""
        return _applied(np.real, self)

    @property
    def imag(self) -> Any:
        """The imaginary part, as a GridFunction."""
        return _applied(np.imag, self)

    def plot(self, ax: Any = None, *, part: str | None = None) -> Any:
        """Draw with matplotlib: a curve, a map, or three slices through the peak. Returns the axes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure.
        part : {"real", "imag", "abs", "density"}, optional
            What to show. "density" is ``abs(u)**2``, and the default for a complex u.
        """
        return draw_function(ax, self._function.picture(), part, self._approximation.is_transform)

    def __repr__(self) -> str:
        qubits = " + ".join(str(grid.num_qubits) for grid in self._grids)
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<GridFunction, {qubits} qubits, {self._function.dtype}, {state}, "
            f"error {self.error:.1g}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _wrapped, (self._approximation, self._max_bond)


def _wrapped(approximation: Approximation, max_bond: int = chain.UNBOUNDED) -> GridFunction:
    function = _deferred(approximation, len(approximation.function.grids))
    function._max_bond = max_bond
    return function


def _deferred(
    source: Approximation | Formula | Callable[[], Approximation], axis_count: int
) -> GridFunction:
    function = GridFunction.__new__(GridFunction)
    function._source, function._axis_count = source, axis_count
    return function


def _applied(function: Any, *inputs: Any) -> Any:
    """Return a pointwise function of GridFunctions and numbers, or NotImplemented for others."""
    arguments: list[Any] = []
    for item in inputs:
        if isinstance(item, GridFunction):
            count, source = item._axis_count, item._source
            arguments.append(source if isinstance(source, Formula) else item._approximation)
        elif is_scalar(item):
            arguments.append(check_scalar("the number", item))
        elif isinstance(item, np.ndarray):
            raise TypeError(
                "cannot combine a GridFunction with an array; use its values u(x), or make the "
                "array a train with MPS.from_dense"
            )
        else:
            return NotImplemented
    # A multiple is exact, and needs no fit.
    first, last = arguments[0], arguments[-1]
    if function is np.multiply and isinstance(last, Approximation):
        first, last = last, first
    if isinstance(first, Approximation) and is_scalar(last):
        if function is np.multiply:
            return _wrapped(first.scaled(last))
        if function is np.divide and abs(last) > TINY:
            return _wrapped(first.scaled(1 / last))
    return _deferred(Formula(function, arguments), count)


def grid_function(
    function: Functions,
    error: float,
    converged: bool,
    max_bond: int = chain.UNBOUNDED,
    fixes_grid: bool | None = None,
    is_transform: bool = False,
) -> GridFunction:
    """By default it `fixes_grid` unless that is the finest, which stands for the equation."""
    if fixes_grid is None:
        finest = MAX_QUBITS if len(function.grids) == 1 else gauss.MAX_QUBITS
        fixes_grid = min(grid.num_qubits for grid in function.grids) < finest
    found = Approximation(function, float(error), bool(converged), fixes_grid, is_transform)
    return _wrapped(found, max_bond)


def _eigenfunction(
    functions: Functions, index: int, orders: Sequence[int], error: float, converged: bool
) -> Approximation:
    state = functions.standalone(index, [0] * len(orders))
    found = Approximation(state, math.inf if math.isnan(error) else error, converged, False)
    if not any(orders):
        return found
    return found.derivative(orders)._replace(function=functions.standalone(index, orders))


def eigenfunction(
    functions: Functions, index: int, orders: Sequence[int], error: float, converged: bool
) -> GridFunction:
    """`error` is that of the state, or NaN if it is unknown."""
    source = functools.partial(_eigenfunction, functions, index, orders, error, converged)
    function = _deferred(source, len(orders))
    function._evaluate = functools.partial(functions.at, index, orders)
    return function


def approximation_of(function: GridFunction) -> Approximation:
    return function._approximation


def max_bond_of(function: GridFunction) -> int:
    return function._max_bond


@describe_function.register
def _described(given: GridFunction) -> KnownFunction:
    function = given._function
    grids = function.grids if given._approximation.fixes_grid else None
    return KnownFunction(function.domain, grids, function.knots(), given.error)


def _with_max_bond(function: GridFunction, max_bond: int, tol: float) -> tuple[GridFunction, float]:
    """Return it with a limit on the bonds of its train, and the relative error that this costs."""
    cut = from_cores(MPS, function._chain).compress(max_bond=max_bond)
    cost, old = cut.truncation_error, function._approximation
    new = old._replace(error=old.error + cost, converged=old.converged and cost <= tol)
    result = _wrapped(new, max_bond)
    vars(result)["_chain"] = cores_of(cut)
    return result, cost


def judged_functions(results: Sequence[Result], task: Task, max_bond: int) -> list[GridFunction]:
    warn_of_missed_frames(results, task)
    functions = [grid_function(result.function, result.error, result.is_met) for result in results]
    if max_bond >= chain.UNBOUNDED:
        return functions
    cut = [_with_max_bond(function, max_bond, task.tol) for function in functions]
    warn_of_cut_frames([cost for _, cost in cut], max_bond, task.tol)
    return [function for function, _ in cut]
