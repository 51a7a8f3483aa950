"""Calling a user's function of one variable or several, however it was written.

`UserFunction` makes the calls, and `probe` finds out how to make them.
"""

import contextlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from paulitrain._checks import Array, as_double, as_numbers
from paulitrain._relay import on_calling_thread

# A function that returns one number for arrays is asked whether it means it, at this many points to
# the power of the number of variables.
_CONSTANT_CHECKS = 16
# Values in long double are compared with this many in double. They may differ by this share, which
# leaves room for a formula that loses half of its digits.
_EXTENDED_CHECKS, _EXTENDED_MISFIT = 16, 1e-8
# A probe calls the function again on this many points, with each of them first in turn.
_BATCH_SIZE = 6
# Vectorised arithmetic may round a value differently in another batch, but by far less than this.
_SAME_VALUE = 1e-9
# A box is probed on a product of this many points on the first axis, one more on the next, and so
# on, so that the shape of a result shows which axes it depends on.
_FIRST_COUNT = 3
_MAX_PRODUCT_AXES = 3
_MAY_BE_TIMED = ("q", "source", "boundary_values")
_FAILURES = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


def describe_point(point: Sequence[float]) -> str:
    if len(point) == 1:
        return f"x = {point[0]}"
    return "(" + ", ".join(f"{x:.15g}" for x in point) + ")"


def _may_be_wrong_type(error: Exception) -> bool:
    """Whether a function that raised this may take numbers in place of arrays, or the reverse."""
    # scipy.ndimage raises RuntimeError. Numba's errors derive from no specific built-in one.
    is_numba = type(error).__module__.startswith("numba.")
    return is_numba or isinstance(error, TypeError | AttributeError | IndexError | RuntimeError)


class UserFunction(NamedTuple):
    """A function, and how to call it. Coordinates are a sequence with an array for each axis."""

    name: str
    f: Callable[..., Any]
    axes: tuple[int, ...]  # on which it may depend
    # Flat arrays are safe without a probe, since numbers are passed wherever they fail.
    takes: Literal["broadcast arrays", "flat arrays", "numbers"] = "flat arrays"
    # A point to put first in flat arrays, so that an np.vectorize inside f returns floats.
    first_point: tuple[float, ...] = ()

    def __call__(self, coordinates: Sequence[Array], *, nan_on_failure: bool = True) -> Array:
        """Return the values, which broadcast against the coordinates."""
        # Branches of np.where may overflow harmlessly.
        with np.errstate(all="ignore"):
            if self.takes == "broadcast arrays":
                return self._as_values(on_calling_thread(self.f, *(x.copy() for x in coordinates)))
            if len(coordinates) > 1:
                coordinates = np.broadcast_arrays(*coordinates)
            points = [x.ravel() for x in coordinates]
            values = self._all_at_once(points) if self.takes == "flat arrays" else None
            if values is None:
                values = on_calling_thread(self._one_by_one, points, nan_on_failure)
        return values.reshape(coordinates[0].shape)

    def finite(self, coordinates: Sequence[Array]) -> Array:
        """Return the values, and refuse any that is not finite."""
        values = self(coordinates, nan_on_failure=False)
        if not np.isfinite(values).all():
            values, *whole = np.broadcast_arrays(values, *coordinates)
            at = np.argmin(np.isfinite(values))
            place = describe_point([x.flat[at] for x in whole])
            raise ValueError(f"{self.name} is {values.flat[at]} at {place}, but must be finite")
        return values

    def extended(self, x: Array) -> Array | None:
        """Return a function of x in long double, or None if it does not compute in that."""
        if self.takes == "numbers":
            return None
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self._on_flat_arrays([x.astype(np.longdouble)]))
        except Exception:  # A fault that is not due to the type will show again in double.
            return None
        is_extended = values.dtype.kind in "fc" and values.real.dtype == np.longdouble
        if not (is_extended and len(x) and values.shape == x.shape and np.isfinite(values).all()):
            return None
        # Compiled code may take the bytes for doubles. The median lets a jump move across a point.
        some = slice(None, None, 1 + len(x) // _EXTENDED_CHECKS)
        doubles = self([x[some]])
        misfit = np.median(np.abs(values[some] - doubles))
        return values if misfit <= _EXTENDED_MISFIT * np.abs(doubles).max() else None

    def _as_values(self, result: Any) -> Array:
        return as_double(as_numbers(f"the result of {self.name}", result))

    def _on_flat_arrays(self, points: Sequence[Array]) -> Any:
        if not self.first_point:
            return on_calling_thread(self.f, *(x.copy() for x in points))
        return on_calling_thread(self.f, *map(np.append, self.first_point, points))[1:]

    def _all_at_once(self, points: Sequence[Array]) -> Array | None:
        """Return the values from one call on flat arrays, or None if f does not take those."""
        count = len(points[0])
        # A function of one number, such as math.exp, would take a lone x in an array, and warn.
        if len(points) == 1 and count <= 1:
            return None
        try:
            result = self._on_flat_arrays(points)
        except Exception as error:
            if not (isinstance(error, _FAILURES) or _may_be_wrong_type(error)):
                raise
            return None
        if result is None:
            return None
        values = self._as_values(result)
        if values.ndim:
            return values.ravel() if values.size == count else None
        step = 1 + count // _CONSTANT_CHECKS ** len(points)
        singly = on_calling_thread(self._one_by_one, [x[::step] for x in points], True)
        is_constant = np.all(singly == values)
        return np.full(count, values) if is_constant else None

    def _one_by_one(self, points: Sequence[Array], nan_on_failure: bool) -> Array:
        f, results = self.f, []
        for point in zip(*(x.tolist() for x in points), strict=True):
            try:
                results.append(f(*point))
            except Exception as error:
                results.append(self._after_failure(point, error, nan_on_failure))
        values = self._as_values(results)
        if values.size != len(results):
            raise ValueError(f"{self.name} returned shape {values.shape[1:]} at a single point")
        return values.ravel()

    def _after_failure(self, point: Sequence[float], error: Exception, nan_on_failure: bool) -> Any:
        """Return the value at a point where f raised that error, or raise a clearer one."""
        try:
            if not _may_be_wrong_type(error):
                raise error
            # It may take only arrays. If it fails on those too, both errors are shown.
            return np.ravel(self.f(*(np.array([x]) for x in point)))[0]
        except (ArithmeticError, ValueError) as cause:
            if nan_on_failure:
                return np.nan
            raise ValueError(f"{self.name} failed at {describe_point(point)}: {cause}") from cause
        except TypeError:
            _check_arguments(self.name, self.f, len(point))
            raise


def _check_arguments(name: str, f: Callable[..., Any], count: int) -> None:
    inner = f.pyfunc if isinstance(f, np.vectorize) else f
    try:
        # A ufunc would take one more argument for its output.
        if isinstance(inner, np.ufunc) and inner.nin != count:
            raise TypeError
        if not isinstance(inner, np.ufunc):
            inspect.signature(inner).bind(*[0.0] * count)
    except ValueError:  # It has no signature.
        return
    except TypeError:
        wanted = "x alone" if count == 1 else f"{count} arguments, one for each axis of the box"
        names = ", ".join("xyz"[:count]) if count <= 3 else f"x1, ..., x{count}"
        in_time = "; if it depends on time, wrap it in TimeDependent" * (name in _MAY_BE_TIMED)
        raise TypeError(
            f"{name} must be a function of {wanted}, as in lambda {names}: ...{in_time}"
        ) from None


def _casts_to_first_result(f: Any) -> bool:
    """np.vectorize gives every result the type of its first one, which may be an integer."""
    return isinstance(f, np.vectorize) and f.otypes is None and f.signature is None


def _refers_to_a_cast(f: Callable[..., Any]) -> bool:
    """Whether the code of f names a function that casts to its first result."""
    if not inspect.isfunction(f):
        return False
    named = [f.__globals__.get(name) for name in f.__code__.co_names]
    # A cell is empty while its variable is unset.
    with contextlib.suppress(ValueError):
        named += [cell.cell_contents for cell in f.__closure__ or ()]
    return any(map(_casts_to_first_result, named))


def probe(
    name: str, f: Callable[..., Any], points: Sequence[Array], *, is_sampled_whole: bool = False
) -> UserFunction:
    """Find a fast way to call f in which its value at a point owes nothing to the other points.

    It is tried at `points`, a flat array for each axis. If it `is_sampled_whole`, it will only be
    called on a whole grid, and may depend on that.
    """
    on_arrays = UserFunction(name, f, axes=tuple(range(len(points))))
    on_numbers = on_arrays._replace(takes="numbers")
    if isinstance(f, np.vectorize) and _casts_to_first_result(f):
        return on_numbers._replace(f=f.pyfunc)

    # A call for each point gives the surest values to compare with. A solve on one axis is so fast
    # that it pays for them only on suspicion.
    is_one_axis, may_cast = len(points) == 1, _refers_to_a_cast(f)
    singly = None if is_one_axis and not may_cast else on_numbers(points)
    if singly is not None:
        # A cast shows when a point with a whole value comes first.
        order = np.argsort(singly != np.trunc(singly.real))
        points, singly = [x[order] for x in points], singly[order]
    with np.errstate(all="ignore"):
        together = on_arrays._all_at_once(points)
    if together is None:
        return on_numbers
    expected = together if singly is None else singly
    finite = np.flatnonzero(np.isfinite(expected))
    if len(finite) < 2:
        return on_arrays
    tolerance = _SAME_VALUE * np.abs(expected[finite]).max()

    def agree(a: Array, b: Array) -> bool:
        return bool(np.all(np.abs(a - b) <= tolerance))

    def at(batch: Array, function: UserFunction = on_arrays) -> Array:
        return function([x[batch] for x in points])

    # Points whose values are evenly ranked, from the least to the greatest.
    ranks = np.linspace(0, len(finite) - 1, _BATCH_SIZE).astype(np.int64)
    ranked = finite[np.argsort(expected[finite].real)[ranks]]
    batches = [np.concatenate([ranked[i:], ranked[:i]]) for i in range(_BATCH_SIZE)]
    # The last leaves out both extremes, which a function may have been scaled by.
    batches.append(ranked[1:-1])
    is_consistent = singly is None or agree(together[finite], singly[finite])
    if is_consistent and all(agree(at(batch), expected[batch]) for batch in batches):
        return on_arrays

    # Random noise is not a dependence. On one axis the fit reports it.
    if is_one_axis and np.isfinite(values := at(ranked)).all() and not agree(at(ranked), values):
        return on_arrays
    if singly is None:
        singly = np.full(len(expected), np.nan, complex)
        # A function of the whole array may not take a number at all.
        with contextlib.suppress(*_FAILURES):
            singly[ranked] = at(ranked, on_numbers)
    # With np.vectorize somewhere inside f, a batch is right whenever a float comes first.
    known = np.flatnonzero(np.isfinite(singly))
    for first in ranked if len(known) else []:
        with_first = on_arrays._replace(first_point=tuple(x[first] for x in points))
        if agree(at(known, with_first), singly[known]):
            return with_first
    is_cut_to_integers = not is_consistent and agree(together[known], np.trunc(singly[known].real))
    if may_cast or is_cut_to_integers:
        return on_numbers
    if is_sampled_whole:
        return on_arrays
    raise ValueError(
        f"{name} is a function whose value at a point depends on the other points passed, as with "
        f"v.min() or {'np.gradient' if is_one_axis else 'random numbers'}. It is called on a few "
        "points at a time, so work such parts out beforehand, or give "
        + ("a Table" if is_one_axis else "samples")
    )


def probe_on_box(
    name: str, f: Callable[..., Any], box: Sequence[tuple[float, float]]
) -> UserFunction:
    """Probe f at random points, and find whether it broadcasts and on which axes it depends."""
    _check_arguments(name, f, len(box))
    # Later axes than the third share the dimensions of the first three.
    rng, ndim = np.random.default_rng(0), min(len(box), _MAX_PRODUCT_AXES)
    coordinates = [
        rng.uniform(a, b, [_FIRST_COUNT + i if i == axis % ndim else 1 for i in range(ndim)])
        for axis, (a, b) in enumerate(box)
    ]
    try:
        function = probe(name, f, [x.ravel() for x in np.broadcast_arrays(*coordinates)])
    except (AttributeError, LookupError, TypeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} failed on a point of the box: {error}") from error
    if function.takes == "numbers" or function.first_point:
        return function

    broadcasting, expected = function._replace(takes="broadcast arrays"), function(coordinates)
    finite = np.isfinite(expected)
    try:
        values = broadcasting(coordinates)
        misfits = np.abs(np.broadcast_to(values, expected.shape)[finite] - expected[finite])
    except Exception as error:
        if not (isinstance(error, _FAILURES) or _may_be_wrong_type(error)):
            raise
        return function
    tolerance = _SAME_VALUE * np.abs(expected[finite]).max(initial=0)
    if values.ndim not in (0, ndim) or not np.all(misfits <= tolerance):
        return function
    lengths = values.shape or [1] * ndim
    return broadcasting._replace(axes=tuple(a for a in function.axes if lengths[a % ndim] > 1))
