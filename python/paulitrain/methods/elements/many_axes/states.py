"""Several states over the elements of many axes, and the first guess at them."""

import heapq
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.cubature.tensors import adjoint, left_singular
from paulitrain.methods.elements.many_axes.axis import Axis
from paulitrain.methods.elements.many_axes.equation import Equation
from paulitrain.methods.elements.many_axes.site import orthonormal
from paulitrain.train import chain
from paulitrain.train.fit_under_states import AxisRule
from paulitrain.train.sampling import SharedTrain

# The first mesh follows this many modes of each well.
_FOLLOWED_MODES = 4
# Of two wells' modes, a combination of less than this norm is no new function.
_DEPENDENT = 1e-6


class States(NamedTuple):
    axes: list[Axis]
    bases: list[Array]  # columns of unknowns, with unit mass
    train: SharedTrain

    def lowest(self, count: int) -> "States":
        return self._replace(train=self.train.some(slice(count)))

    def rules(self) -> list[AxisRule]:
        pairs = zip(self.axes, self.bases, strict=True)
        return [AxisRule(axis.rule.points, axis.weights, axis.table @ b) for axis, b in pairs]

    def fresh_rules(self) -> list[AxisRule]:
        return [
            AxisRule(
                axis.fresh.points,
                axis.fresh.weights / axis.space.line.size,
                axis.to_fresh @ own.table,
            )
            for axis, own in zip(self.axes, self.rules(), strict=True)
        ]

    def on(self, axes: list[Axis]) -> "States":
        """On meshes that have all the vertices of the present ones."""
        bases = [
            basis if new is old else new.space.transfer_from(old.space) @ basis
            for new, old, basis in zip(axes, self.axes, self.bases, strict=True)
        ]
        return States(axes, bases, self.train)


def _line_modes(axis: Axis, wells: Array, count: int, tol: float) -> tuple[Axis, Array, Array]:
    """Along the line through each well: energies over its bottom, and modes. The mesh is adapted."""
    bottoms = axis.equation.potential(list(wells.T))[:, None]
    while True:
        lines, energies, functions = axis.lines_through(wells), [], []
        for line in (lines - bottoms)[:, : len(axis.rule)]:
            values, modes, masses = axis.modes(line)
            energies.append(values[:count])
            functions.append(modes[:, :count] / np.sqrt(masses[:count]))
        followed = [own[:, :_FOLLOWED_MODES] for own in functions]
        indicators = np.max(list(map(axis.indicators, followed, lines[:, None])), axis=0)
        kinetic = axis.kinetic(followed[0], followed[0], has_sides=False).real.max()
        if (finer := axis.refined(indicators, tol * kinetic)) is axis:
            return axis, np.array(energies), np.hstack(functions)
        axis = finer


def _ascending_sums(energies: Sequence[Array], bottom: float) -> Iterator[tuple[float, Array]]:
    """With the term that each takes of each axis."""
    first = (0,) * len(energies)
    waiting, seen = [(bottom + sum(own[0] for own in energies), first)], {first}
    while waiting:
        total, terms = heapq.heappop(waiting)
        yield total, np.array(terms)
        for axis, (own, term) in enumerate(zip(energies, terms, strict=True)):
            raised = (*terms[:axis], term + 1, *terms[axis + 1 :])
            if term + 1 < len(own) and raised not in seen:
                seen.add(raised)
                heapq.heappush(waiting, (total + own[term + 1] - own[term], raised))


class Start(NamedTuple):
    states: States
    zero_point: float  # the lowest product's energy, over the bottom of the deepest well
    two_quanta: float  # of the softest axis


def first_states(equation: Equation, wells: Array, count: int, tol: float) -> Start:
    """The lowest products of modes in the wells.

    There are more than `count`: each well has its own lowest, and room for one quantum on each axis.
    """
    num_axes = len(equation.lines)
    found = [_line_modes(Axis.first(equation, i), wells, count, tol) for i in range(num_axes)]
    products, bottoms = [], equation.potential(list(wells.T))
    for well, bottom in enumerate(bottoms - bottoms.min()):
        energies = [own[well] for _, own, _ in found]
        sums = zip(range(count + num_axes), _ascending_sums(energies, bottom), strict=False)
        offsets = well * np.array(list(map(len, energies)))
        products += [(total, place, terms + offsets) for place, (total, terms) in sums]
    products.sort(key=lambda product: product[0])
    chosen = [
        terms for i, (_, place, terms) in enumerate(products) if i < count + num_axes or not place
    ]

    bases, factors = [], []
    for (axis, _, functions), terms in zip(found, np.transpose(chosen), strict=True):
        used = functions[:, np.union1d(terms, range(min(_FOLLOWED_MODES, len(functions.T))))]
        mixes, sizes = left_singular(adjoint(np.sqrt(axis.weights)[:, None] * (axis.table @ used)))
        bases.append(orthonormal(axis, used @ mixes[:, sizes > _DEPENDENT])[0])
        factors.append(adjoint(bases[-1]) @ axis.mass @ functions[:, terms])
    trains = [[own[None, :, None, i, None] for own in factors] for i in range(len(chosen))]
    states = States([axis for axis, _, _ in found], bases, SharedTrain.of(chain.stack(trains)))
    two_quanta = min(np.ptp(energies[:, :3], axis=1).min() for _, energies, _ in found)
    return Start(states, abs(float(products[0][0])), float(two_quanta))
