"""Several states over the elements of many axes, and the first guess at them."""

import itertools
from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array
from paulitrain.cubature.tensors import adjoint, left_singular
from paulitrain.methods.elements.many_axes.axis import Axis
from paulitrain.methods.elements.many_axes.equation import Equation
from paulitrain.methods.elements.many_axes.site import orthonormal
from paulitrain.methods.levels import ascending_sums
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


def _depths(equation: Equation, wells: Array) -> Array:
    return np.asarray(equation.potential(list(wells.T)).mean(axis=0))


class _LineModes(NamedTuple):
    axis: Axis
    energies: Array  # (well, mode), over the well's depth
    functions: Array  # columns, well after well
    kinetic: float  # of the first


def _line_modes(axis: Axis, wells: Array, count: int, tol: float) -> _LineModes:
    """In the mean potential along the lines through each well. The mesh is adapted to them."""
    depths = _depths(axis.equation, wells)[:, None]
    while True:
        lines = np.array([axis.lines_through(cloud).mean(axis=0) for cloud in wells])
        energies, functions = [], []
        for line in (lines - depths)[:, : len(axis.rule)]:
            values, modes, masses = axis.modes(line)
            energies.append(values[:count])
            functions.append(modes[:, :count] / np.sqrt(masses[:count]))
        followed = [own[:, :_FOLLOWED_MODES] for own in functions]
        indicators = np.max(list(map(axis.indicators, followed, lines[:, None])), axis=0)
        kinetic = axis.kinetic(followed[0], followed[0], has_sides=False).diagonal().real
        if (finer := axis.refined(indicators, tol * kinetic.max())) is axis:
            return _LineModes(axis, np.array(energies), np.hstack(functions), float(kinetic[0]))
        axis = finer


class Start(NamedTuple):
    states: States
    kinetic: float  # of the first well's lowest product
    two_quanta: Array  # of each axis


def first_states(equation: Equation, wells: Array, count: int, tol: float) -> Start:
    """The lowest products of modes in the wells.

    There are more than `count`, to leave room for a quantum on each axis, and for every well.
    """
    num_axes = len(equation.lines)
    found = [_line_modes(Axis.first(equation, i), wells, count, tol) for i in range(num_axes)]
    products = []
    for well, depth in enumerate(_depths(equation, wells)):
        energies = [own.energies[well] for own in found]
        sums = enumerate(itertools.islice(ascending_sums(energies), count + num_axes))
        offsets = well * np.array(list(map(len, energies)))
        products += [(depth + total, place, offsets + terms) for place, (total, terms) in sums]
    products.sort(key=lambda product: product[0])
    chosen = [
        terms for i, (_, place, terms) in enumerate(products) if i < count + num_axes or not place
    ]

    bases, factors = [], []
    for (axis, _, functions, _), terms in zip(found, np.transpose(chosen), strict=True):
        used = functions[:, np.union1d(terms, range(min(_FOLLOWED_MODES, len(functions.T))))]
        mixes, sizes = left_singular(adjoint(np.sqrt(axis.weights)[:, None] * (axis.table @ used)))
        bases.append(orthonormal(axis, used @ mixes[:, sizes > _DEPENDENT])[0])
        factors.append(adjoint(bases[-1]) @ axis.mass @ functions[:, terms])
    trains = [[own[None, :, None, i, None] for own in factors] for i in range(len(chosen))]
    states = States([own.axis for own in found], bases, SharedTrain.of(chain.stack(trains)))
    two_quanta = np.array([np.ptp(own.energies[:, :3], axis=1).min() for own in found])
    return Start(states, sum(own.kinetic for own in found), two_quanta)
