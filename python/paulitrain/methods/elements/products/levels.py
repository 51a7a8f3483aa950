"""The levels that one product mesh gives, their errors, and how small those have to be."""

from typing import NamedTuple

import numpy as np

from paulitrain._checks import EPSILON, Array
from paulitrain.methods.elements.products.contraction import States
from paulitrain.methods.elements.products.estimates import Indicators
from paulitrain.methods.elements.products.modes import Band
from paulitrain.methods.elements.products.system import System
from paulitrain.methods.elements.selection import Wanted

# Of a Ritz value, over the size of its energies. Tuned on closed forms.
ROUND_OFF = 1e-14
# A level that is not wanted is needed to this share of its distance from those that are.
OTHERS = 1e-2


class Levels(NamedTuple):
    """What one mesh gave, for all levels from the lowest to the last guard."""

    system: System
    states: States
    wanted: slice
    kinetic: Array
    indicators: list[Indicators]
    # For each axis and element, the rules' errors in all states together, each over its aim.
    quadrature: list[Array]
    aims: Array
    from_residuals: Array
    # By how much the last mesh's indicators fell short of the change that followed.
    correction: Array | float = 1.0
    # The error of the sums over rough coefficients, which is found only for the last mesh.
    from_roughness: Array | float = 0.0

    @property
    def values(self) -> Array:
        return self.states.ritz.values

    @property
    def scales(self) -> Array:
        """The sizes of the kinetic and the potential energy, added."""
        return np.maximum(self.kinetic + np.abs(self.values - self.kinetic), 1.0)

    @property
    def band(self) -> Band:
        return Band(self.values[0], self.values[-1], max(float(np.median(self.kinetic)), 1.0))

    @property
    def truncation(self) -> Array:
        return np.asarray(self.correction * sum(one.errors.sum(axis=1) for one in self.indicators))

    @property
    def from_quadrature(self) -> Array:
        """The rules' round-off is not counted twice."""
        round_off = ROUND_OFF / 4 * np.sum(self.scales / self.aims)
        return np.asarray(max(sum(map(np.sum, self.quadrature)) - round_off, 0) * self.aims)

    @property
    def errors(self) -> Array:
        return np.asarray(
            self.truncation
            + self.from_quadrature
            + self.from_roughness
            + self.from_residuals
            + ROUND_OFF * self.scales
        )

    def meets(self, tol: float) -> bool:
        return bool(np.all((self.errors <= tol * self.scales)[self.wanted]))


def chosen_levels(values: Array, wanted: Wanted, value_unit: float) -> slice:
    if wanted.near is None:
        return slice(wanted.first, wanted.first + wanted.k)
    first = int(
        np.argsort(np.abs(values - wanted.near.real / value_unit), kind="stable")[: wanted.k].min()
    )
    return slice(first, first + wanted.k)


def aims_for(values: Array, wanted: slice, scales: Array, tol: float) -> Array:
    """The error allowed in each level."""
    spread = max(values[-1] - values[0], 1e-6 * scales.min())
    # Under a large constant, the states need more than their values do.
    aims = tol * np.minimum(scales, 100 * spread)
    distances = np.maximum(values - values[wanted.stop - 1], values[wanted.start] - values)
    noise = (100 * EPSILON * scales) ** 2 / spread
    return np.asarray(np.maximum(np.maximum(aims, OTHERS * distances), noise))


def magnification(values: Array, wanted: slice, reach: float, is_whole: bool) -> Array:
    """From a residual to an error. It grows as a level nears those that were left out."""
    gaps = values[-1] - values[np.minimum(np.arange(len(values)), wanted.stop - 1)]
    return np.ones(len(values)) if is_whole else np.clip(reach / (gaps + 1e-6 * reach), 1, None)
