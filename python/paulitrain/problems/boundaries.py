"""Conditions at the ends of the interval."""

import dataclasses
from typing import Any, NamedTuple, TypeAlias

from paulitrain._checks import Array, check_real, check_scalar, is_scalar
from paulitrain.problems.time_dependent import TimeDependent


@dataclasses.dataclass(frozen=True)
class Robin:
    """The boundary condition ``alpha * u + beta * p * u' = 0``.

    At both ends, ``u'`` is the derivative towards larger x. The arguments are kept as attributes.
    So one Robin on both ends cools one and heats the other; for cooling, use `Convection`.

    Parameters
    ----------
    alpha : float
        The factor of u.
    beta : float
        The factor of the flux ``p u'``. It and `alpha` cannot both be zero.

    Examples
    --------
    >>> Robin(2, 1)
    Robin(alpha=2.0, beta=1.0)
    """

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        for name in ("alpha", "beta"):
            object.__setattr__(self, name, check_real(name, getattr(self, name)))
        if not self.alpha and not self.beta:
            raise ValueError("alpha and beta are both zero, which is no condition")


@dataclasses.dataclass(frozen=True)
class Bloch:
    """The boundary condition ``u(b) = exp(i phase) u(a)``, and the same for ``p u'``.

    It joins both ends of the interval (a, b). The states are complex, and the eigenvalues real if
    q is.

    Parameters
    ----------
    phase : float
        In radians, and kept as an attribute. For a crystal, it is the wavenumber times the period.

    Examples
    --------
    >>> Bloch(0.5)
    Bloch(phase=0.5)
    """

    phase: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "phase", check_real("phase", self.phase))


class _WithData:
    """A condition whose fields are each a number or a function."""

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            if is_scalar(given):
                check_scalar(name, given)
            elif not (callable(given) or isinstance(given, TimeDependent)):
                raise TypeError(
                    f"{name} must be a number or a function of the coordinates, not "
                    f"{type(given).__name__}"
                )


@dataclasses.dataclass(frozen=True)
class Dirichlet(_WithData):
    """The boundary condition ``u = value``, on one side or on all.

    Parameters
    ----------
    value : number, callable or TimeDependent, default 0
        A function takes all the coordinates. It is kept as an attribute.

    Examples
    --------
    >>> from paulitrain import SturmLiouville, steady_state
    >>> rod = SturmLiouville(interval=(0, 1), boundary=(Dirichlet(100), Dirichlet(20)))
    >>> round(steady_state(rod)(0.25), 9)
    80.0
    """

    value: Any = 0.0


@dataclasses.dataclass(frozen=True)
class Flux(_WithData):
    """The boundary condition that so much flows in, per unit of area and of time.

    It is ``p du/dn = value``, for the outward normal n. So ``Flux(0)`` is a closed wall, and a
    positive value heats on any side. Under a drift b it is all that flows in, ``p du/dn - b.n u``.

    Parameters
    ----------
    value : number, callable or TimeDependent, default 0
        A function takes all the coordinates. It is kept as an attribute.

    Examples
    --------
    >>> from paulitrain import SturmLiouville, steady_state
    >>> rod = SturmLiouville(p=2, interval=(0, 1), boundary=(Flux(10), Dirichlet(20)))
    >>> round(steady_state(rod)(0.0), 9)
    25.0
    """

    value: Any = 0.0


@dataclasses.dataclass(frozen=True)
class Convection(_WithData):
    """The boundary condition that ``h * (u - outside)`` flows out: Newton's law of cooling.

    It cools on any side, with no sign to choose. The arguments are kept as attributes.

    Parameters
    ----------
    h : number or callable
        The coefficient of transfer, which must not be negative. A function takes all the
        coordinates.
    outside : number, callable or TimeDependent, default 0
        The value beyond the side, such as the temperature of the air.

    Examples
    --------
    >>> from paulitrain import SturmLiouville, steady_state
    >>> slab = SturmLiouville(interval=(0, 1), boundary=Convection(5, outside=20))
    >>> u = steady_state(slab, source=10)
    >>> round(u(0.0), 9), round(u(1.0), 9)
    (21.0, 21.0)
    """

    h: Any
    outside: Any = 0.0


# What the operator has at an end, and what a user may state there.
End: TypeAlias = str | Robin | Bloch
Condition: TypeAlias = End | Dirichlet | Flux | Convection


class Closure(NamedTuple):
    """What stands for the gap between a singular end and a grid that stops short of it."""

    gap: float
    exponent: float  # in the gap, u is this power of the distance from the end
    # The gap's energy and mass, for u = 1 where the grid begins.
    stiffness: float
    mass: float = 0.0
    stiffness_error: float = 0.0
    mass_error: float = 0.0
    second_order: float = 0.0  # times lambda**2, what holding u to that power costs

    def error(self, sizes: Array) -> Array:
        """Of the energy, at eigenvalues of these sizes."""
        return self.stiffness_error + sizes * (self.mass_error + sizes * self.second_order)


def joins_ends(end: Condition) -> bool:
    return end == "periodic" or isinstance(end, Bloch)


def holds_u_at_zero(end: End) -> bool:
    return end == "dirichlet" or (isinstance(end, Robin) and not end.beta)


def parse_boundary(boundary: Any) -> tuple[Condition, Condition]:
    is_pair = isinstance(boundary, tuple | list) and len(boundary) == 2
    left, right = boundary if is_pair else (boundary, boundary)
    for end in (left, right):
        is_object = isinstance(end, Robin | Bloch | Dirichlet | Flux | Convection)
        if not is_object and end not in ("dirichlet", "neumann", "periodic"):
            raise ValueError(
                f"boundary is {boundary!r}; choose 'dirichlet', 'neumann', 'periodic', "
                "Bloch(phase), or a (left, right) pair of 'dirichlet', 'neumann', "
                "Dirichlet(value), Flux(value), Convection(h, outside) and Robin(alpha, beta)"
            )
    if (joins_ends(left) or joins_ends(right)) and left != right:
        raise ValueError(
            f"boundary is {boundary!r}; 'periodic' and Bloch apply to both ends or neither"
        )
    return left, right


def offset(end: End) -> float:
    """How far the end lies beyond the outermost node, in units of h."""
    return 1.0 if end == "dirichlet" else 0.5
