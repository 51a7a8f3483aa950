"""The weak form of a problem on a box, as a sum of terms.

The general path (quadrature, sum factorisation, nested dissection) takes any term. A fast path
lists the kinds that it knows in `WeakForm.has_only`, and declines a form that has others.
"""

from typing import Literal, NamedTuple, TypeAlias

from paulitrain.problems.coefficients import Coefficient

# What a term takes of a function along one axis: its values, its slope, or its value at one end.
Derivative: TypeAlias = Literal["value", "slope", "left", "right"]
TermKind: TypeAlias = Literal["diffusion", "robin", "potential", "absorption", "drift", "other"]

SIDES: tuple[Derivative, Derivative] = ("left", "right")
# The terms of -div(p grad u) + q u with a real q, under any of the boundary conditions.
SELF_ADJOINT_KINDS: tuple[TermKind, ...] = ("diffusion", "robin", "potential")


def along_axis(derivative: Derivative, axis: int, count: int) -> tuple[Derivative, ...]:
    """Return that derivative on one of `count` axes, and the value on the others."""
    return tuple(derivative if other == axis else "value" for other in range(count))


class Term(NamedTuple):
    """The integral of factor * coefficient * conj(test(v)) * trial(u), with a real coefficient."""

    coefficient: Coefficient
    test: tuple[Derivative, ...]  # one for each axis
    trial: tuple[Derivative, ...]
    factor: complex = 1.0
    is_drift: bool = False  # on a side, such a term would otherwise pass for a Robin condition

    @classmethod
    def of_values(cls, coefficient: Coefficient, count: int, factor: complex = 1.0) -> "Term":
        """Return a term with no derivative, such as a potential, the mass or a load."""
        values = along_axis("value", 0, count)
        return cls(coefficient, values, values, factor)

    @property
    def kind(self) -> TermKind:
        if self.is_drift:
            return "drift"
        derivatives = [derivative for derivative in self.test if derivative != "value"]
        if self.test != self.trial or len(derivatives) > 1:
            return "other"
        if self.factor != 1:
            return "absorption" if self.factor == 1j and not derivatives else "other"
        if not derivatives:
            return "potential"
        return "diffusion" if derivatives == ["slope"] else "robin"

    @property
    def axis(self) -> int:
        """That of its test function's slope, or the one that its side crosses."""
        return next(axis for axis, derivative in enumerate(self.test) if derivative != "value")

    @property
    def side(self) -> int:
        """For a term on a side, 0 at the left end of its axis and 1 at the right."""
        return SIDES.index(self.test[self.axis])

    @property
    def axes(self) -> tuple[int, ...]:
        """Those along which its coefficient varies."""
        return tuple(axis for axis in self.coefficient.axes if self.test[axis] not in SIDES)

    def count_slopes(self, axis: int) -> int:
        """A term with a slope along an axis is summed there over faces, and not over nodes."""
        return (self.test[axis] == "slope") + (self.trial[axis] == "slope")

    def adjoint(self) -> "Term":
        return self._replace(test=self.trial, trial=self.test, factor=self.factor.conjugate())


class WeakForm(NamedTuple):
    stiffness: tuple[Term, ...]
    mass: Term

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.stiffness, self.mass)

    @property
    def is_hermitian(self) -> bool:
        terms = self.stiffness
        return all(terms.count(term) == terms.count(term.adjoint()) for term in terms)

    def of_kind(self, kind: TermKind, axis: int | None = None) -> list[Term]:
        """Return the stiffness's terms of one kind, and with `axis` only those across that."""
        terms = [term for term in self.stiffness if term.kind == kind]
        return terms if axis is None else [term for term in terms if term.axis == axis]

    def has_only(self, *kinds: TermKind) -> bool:
        return all(term.kind in kinds for term in self.stiffness)

    def check_has_only(self, method: str, *kinds: TermKind) -> None:
        for term in self.stiffness:
            if term.kind not in kinds:
                raise ValueError(f"{method} cannot take the term in {term.coefficient.name}")
