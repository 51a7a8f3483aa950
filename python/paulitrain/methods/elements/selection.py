"""Which levels are wanted, and finding their indices by counting."""

import math
from typing import NamedTuple

import numpy as np

from paulitrain.methods.elements.space import Space

# Distances are compared to about this share of the gaps between levels.
_OF_VALUE = 1e-15
_OF_GAP = 1e-9


class Wanted(NamedTuple):
    """k levels: those from the index `first` on, or those nearest to a value."""

    k: int
    first: int = 0
    # These two are in the user's units. A level above the ceiling is never nearer than one below.
    near: complex | None = None
    ceiling: float = math.inf


def count_below(space: Space, value: float) -> int:
    """The levels below a value in the user's units."""
    shift = np.array([space.problem.scaled_value(value)])
    return int(space.pencil.count_below(shift, 1)[0])


def first_index(space: Space, wanted: Wanted) -> int:
    """Of a real problem."""
    if wanted.near is None:
        return wanted.first
    problem, k, near = space.problem, wanted.k, min(wanted.near.real, wanted.ceiling)
    below = count_below(space, near)
    stop = space.capacity
    if wanted.ceiling < math.inf:
        stop = max(k, count_below(space, wanted.ceiling))
    start, stop = max(0, below - k), min(below + k, stop)
    if stop - start <= k:
        return start
    brackets = space.pencil.brackets(
        start, stop - start, _OF_VALUE, _OF_GAP, np.zeros(0), problem.threads
    )
    distances = np.abs(brackets.mean(axis=1) - problem.scaled_value(near))
    # The window moves up while its lowest level is farther than the next one above it.
    return start + int(np.sum(distances[:-k] > distances[k:]))
