"""How large a product mesh may be. The limits on time are tuned to about a minute on two cores.

Meshes are planned by their cost: the largest share that they take of any limit, which is the same
on every machine. The memory at hand only says whether a planned mesh fits.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain._memory import available_memory, require_memory
from paulitrain.elements.box.axis_space import AxisMesh
from paulitrain.elements.box.constraints import MeshConstraints
from paulitrain.elements.box.system import point_counts

# Unknowns on one axis, whose matrices are dense.
_MAX_SIDE = 2100
# Unknowns times states: in the full space, and in a reduced basis.
_MAX_FULL, _MAX_REDUCED = 2.5e7, 2e8
_MAX_POINTS = 6e7
# By the number of axes: the unknowns that a factorisation may have, and its bytes for each.
_MAX_FACTORED = {1: 5e5, 2: 5e5, 3: 7e4}
_FACTOR_BYTES = {1: 2000, 2: 5000, 3: 30_000}
# LOBPCG holds nine numbers for each unknown of a state, and a few more while it works.
_LOBPCG_NUMBERS = 14
# Weights, a second set to check them, and the states' density.
_POINT_NUMBERS = 5
# A residual in the full space takes this many arrays on each thread.
_RESIDUAL_NUMBERS = 4
# The tables and modes of an axis take this many times the square of its unknowns.
_TABLE_NUMBERS = 16
# Plans are made for a small machine, with so many bytes to spare and so many threads.
_PLANNED_MEMORY, _PLANNED_THREADS = 4e9, 2
# A solve takes no more than this share of the memory that it finds.
_MEMORY_SHARE = 0.7
# A mesh may have this many times the unknowns of the last, or this share of the limits.
_MAX_GROWTH, _FREE_SHARE = 5, 0.02


def unknowns_of(meshes: Sequence[AxisMesh]) -> int:
    return math.prod(int(mesh.degrees.sum()) for mesh in meshes)


def are_same(meshes: Sequence[AxisMesh], others: Sequence[AxisMesh]) -> bool:
    return all(all(map(np.array_equal, *pair)) for pair in zip(meshes, others, strict=True))


def affordable_meshes(
    old: Sequence[AxisMesh],
    plan: Callable[[float], tuple[list[AxisMesh], float]],
    allowed: float,
    cost_of: Callable[[Sequence[AxisMesh]], float],
    max_cost: float = 1.0,
) -> tuple[list[AxisMesh], float]:
    """Return the next meshes, and the error that they should reach.

    `plan` gives both, from the error allowed in one element. That is doubled until the meshes are
    within the limits, and within one step's growth of the old ones.
    """
    while True:
        meshes, expected = plan(allowed)
        is_modest = unknowns_of(meshes) <= _MAX_GROWTH * unknowns_of(old)
        limit = min(max_cost, 1 if is_modest else _FREE_SHARE)
        if are_same(meshes, old) or cost_of(meshes) <= limit:
            return meshes, expected
        allowed *= 2


class Costs(NamedTuple):
    constraints: MeshConstraints
    threads: int
    available: float  # the bytes that this solve may take
    memory: float = _PLANNED_MEMORY  # those that it plans for

    @classmethod
    def here(cls, constraints: MeshConstraints, threads: int) -> "Costs":
        return cls(constraints, threads, _MEMORY_SHARE * available_memory())

    def _points(self, meshes: Sequence[AxisMesh]) -> int:
        counts = zip(point_counts(self.constraints, meshes), meshes, strict=True)
        return math.prod(int(points.clip(max=mesh.sizes + 1).sum()) for points, mesh in counts)

    @property
    def _item_size(self) -> int:
        lines = self.constraints.grid.lines
        return 16 if any(isinstance(line.bloch_factor, complex) for line in lines) else 8

    def bytes(self, meshes: Sequence[AxisMesh], count: int, is_reduced: bool) -> float:
        varying = sum(len(term.axes) == len(meshes) for term in self.constraints.grid.form.terms)
        threads = min(self.threads, count)
        numbers = _RESIDUAL_NUMBERS * threads if is_reduced else _LOBPCG_NUMBERS * count
        at_points = 8.0 * self._points(meshes) * (varying + _POINT_NUMBERS * bool(varying))
        tables = _TABLE_NUMBERS * sum(int(mesh.degrees.sum()) ** 2 for mesh in meshes)
        return at_points + self._item_size * (numbers * unknowns_of(meshes) + tables)

    def cost(self, meshes: Sequence[AxisMesh], count: int, is_reduced: bool) -> float:
        """Return the largest share of any limit that so many states take."""
        planned = self._replace(threads=_PLANNED_THREADS)
        return max(
            planned.bytes(meshes, count, is_reduced) / self.memory,
            unknowns_of(meshes) * count / (_MAX_REDUCED if is_reduced else _MAX_FULL),
            self._points(meshes) / _MAX_POINTS,
            (max(int(mesh.degrees.sum()) for mesh in meshes) / _MAX_SIDE) ** 2,
        )

    def factor_bytes(self, meshes: Sequence[AxisMesh]) -> float:
        return unknowns_of(meshes) * _FACTOR_BYTES[len(meshes)] * self._item_size / 8

    def factored_bytes(self, meshes: Sequence[AxisMesh], count: int) -> float:
        return self.bytes(meshes, count, False) + self.factor_bytes(meshes)

    def require_factors(self, meshes: Sequence[AxisMesh], count: int) -> None:
        size = self.factored_bytes(meshes, count)
        require_memory(size, "factoring the mesh", "free some, or use smoother coefficients")

    def factored_cost(self, meshes: Sequence[AxisMesh], count: int) -> float:
        """Return the like with a factorisation."""
        return max(
            self.cost(meshes, count, False),
            self.factored_bytes(meshes, count) / self.memory,
            unknowns_of(meshes) / _MAX_FACTORED[len(meshes)],
        )
