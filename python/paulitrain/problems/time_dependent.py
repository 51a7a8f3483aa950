"""The TimeDependent class, and such a function as a Coefficient at each time."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from paulitrain._checks import Array, as_numbers, check_finite
from paulitrain.grid.user_function import UserFunction
from paulitrain.problems.coefficients import Box, Coefficient, NotInSpace
from paulitrain.problems.time_scan import scan_in_time


@dataclasses.dataclass(frozen=True)
class TimeDependent(NotInSpace):
    """A q, a source or boundary data that change with time, for `diffuse` and `evolve`.

    The arguments are kept as attributes.

    Parameters
    ----------
    f : callable
        It takes a coordinate for each axis, and then the time, which is one number: ``f(x, t)``,
        or ``f(x, y, t)``. It does so on a side too.
    breaks : float or sequence of float, optional
        The times of jumps, and of pulses that are shorter than 1e-3 of the whole time. A pulse may
        be named by its middle, its start or its end. One that is not named can be missed.

    Examples
    --------
    >>> from paulitrain import SturmLiouville, diffuse
    >>> rod = SturmLiouville(interval=(0, 1), boundary="neumann")
    >>> heater = TimeDependent(lambda x, t: 3.0 * (t < 2), breaks=[2])
    >>> (u,) = diffuse(rod, 0, 5, source=heater)
    >>> round(u(0.5), 7)
    6.0
    """

    f: Callable[..., Any]
    breaks: Sequence[float] = dataclasses.field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"f must be a function f(x, ..., t), not {type(self.f).__name__}")
        breaks = np.atleast_1d(as_numbers("breaks", self.breaks))
        check_finite("breaks", breaks)
        if breaks.ndim != 1 or breaks.dtype.kind == "c":
            raise ValueError("breaks must be a real number, or a list of them")
        object.__setattr__(self, "breaks", tuple(breaks.astype(float).tolist()))


def _called_at(f: Callable[..., Any], time: float, *coordinates: Any) -> Any:
    return f(*coordinates, time)


def at_time(given: TimeDependent, time: float) -> Callable[..., Any]:
    """Return it as a function of the coordinates alone."""
    return functools.partial(_called_at, given.f, float(time))


def split_at_zero(name: str, given: Any, count: int) -> tuple[Any, TimeDependent | None]:
    """Return what is given on `count` axes as it is at time 0, and itself if it depends on time."""
    if not isinstance(given, TimeDependent):
        return given, None
    try:
        if isinstance(given.f, np.ufunc) and given.f.nin != count + 1:
            raise TypeError
        inspect.signature(given.f).bind(*[0.0] * (count + 1))
    except ValueError:  # It has no signature.
        pass
    except TypeError:
        raise TypeError(
            f"{name} is TimeDependent, so its function must take each coordinate and then the "
            f"time, as in lambda {', '.join('xyz'[:count])}, t: ..."
        ) from None
    return at_time(given, 0.0), given


def check_is_static(caller: str, timed: dict[str, Any]) -> None:
    """Refuse any of these, by its name, that is TimeDependent."""
    for name, given in timed.items():
        if isinstance(given, TimeDependent):
            raise ValueError(
                f"{name} is TimeDependent, which {caller} cannot take; see diffuse and evolve"
            )


class TimedField:
    """A TimeDependent on a box, from time 0 to each of the times in `frames`.

    It matters only in the `regions`, which are the box itself or some of its faces.
    """

    def __init__(
        self,
        name: str,
        given: TimeDependent,
        box: Box,
        holes: Sequence[Box],
        regions: Sequence[Box],
        points: Array,
        frames: Array,
        tol: float,
    ) -> None:
        self.name, self._given = name, given
        # What a probe finds at one time need not hold at another. Flat arrays are always safe.
        self._template = Coefficient(name, 0.0, box, holes)
        self._template.constant, self._template.axes = None, tuple(range(len(box)))
        self._function = UserFunction(name, given.f, self._template.axes)
        scan = scan_in_time(name, self.values, regions, points, frames, given.breaks, tol)
        self.edges, self.is_complex = scan.edges, scan.is_complex
        self.has_moving_jump = scan.has_moving_jump
        # At these times it shows all its shapes, or the most distinct of them. The first is 0.
        self.typical_times = scan.typical_times
        probed = [Coefficient(name, at_time(given, t), box, holes) for t in self.typical_times]
        if all(field.function and field.function.takes == "broadcast arrays" for field in probed):
            self._function = self._function._replace(takes="broadcast arrays")
        self.snapshots = [field.parts() for field in probed]

    def _at(self, time: float) -> Coefficient:
        field = copy.copy(self._template)
        field.function = self._function._replace(f=at_time(self._given, time))
        return field

    def values(self, coordinates: Sequence[Array], time: float) -> Array:
        """Return the checked values, which broadcast against the coordinates."""
        values = self._function._replace(f=at_time(self._given, time))(coordinates)
        if np.isfinite(values.sum()):
            return values
        try:
            return self._at(time).at(coordinates, may_step_aside=True)
        except ValueError as error:
            raise ValueError(f"at t = {time:g}, {error}") from error

    def parts(self, time: float) -> list[Coefficient]:
        """Return the real part at that time, and an imaginary part if it ever has one."""
        field = self._at(time)
        return field.real_and_imaginary() if self.is_complex else [field]
