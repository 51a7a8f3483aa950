"""A coefficient that is given at measured points."""

import numpy as np

from paulitrain._checks import Array


class Table:
    """The linear interpolant of values at ascending x. An x that is given twice makes a jump.

    The solvers begin a piece at each x, so they need not search for the kinks.
    """

    def __init__(self, x: Array, values: Array) -> None:
        self.x, self.values = x, values

    def __call__(self, at: Array) -> Array:
        return np.interp(at, self.x, self.values)
