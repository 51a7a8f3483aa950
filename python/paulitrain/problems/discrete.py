"""A problem on a grid: the three-point stencil as a stiffness and a mass matrix.

Node i has the mass h w[i] and the diagonal term h q[i]. The stiffness p / h couples it to the next
node. The eigenvalues are the stationary values of

    (sum of p / h * (u[i + 1] - u[i])**2 + sum of h q u**2 + the ends' terms) / (sum of h w u**2).
"""

import cmath
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import Array
from paulitrain.decomposition.entries import Field
from paulitrain.decomposition.layers import Bands
from paulitrain.decomposition.tridiagonal import Tridiagonal, tridiagonal_of
from paulitrain.grid.grid import Grid, first_nodes_from, nearest_nodes
from paulitrain.grid.target import PROBE_BITS, scattered
from paulitrain.problems.boundaries import Bloch, Closure, End, Robin, joins_ends
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.three_point import (
    Stiffness,
    at_any_faces,
    axis_bands,
    field_of,
    potential_entries,
)

# A table's rows are looked at like named points, unless they are so many that probes see them all.
_MOST_KNOTS = 4096


def no_stencil_for(term: str) -> ValueError:
    return ValueError(
        f"there is no stencil for {term}, so it takes no qubit count, no samples and no "
        "discretize; give functions, and solve the differential equation itself"
    )


class Ends(NamedTuple):
    """The ends add left |u[0]|**2 + right |u[-1]|**2 + coupling |exp(i phase) u[0] - u[-1]|**2."""

    left: float
    right: float
    coupling: float
    periodic: bool
    phase: float = 0.0
    # What a closure adds to the mass of the outermost node.
    left_mass: float = 0.0
    right_mass: float = 0.0

    @property
    def stiffnesses(self) -> tuple[float, float]:
        return self.left, self.right


class _Reader(NamedTuple):
    """Two ways to read a coefficient: at a flat array of nodes, and if it can on a range."""

    at_flat: Callable[[Array], Array]
    on_range: Callable[[range], Array | None]

    def at(self, nodes: Sequence[Array]) -> Array:
        return self.at_flat(nodes[0].ravel()).reshape(nodes[0].shape)

    def on(self, ranges: Sequence[range]) -> Array | None:
        return self.on_range(ranges[0])

    def field(self, given: Coefficient, *shared_size: int) -> Field:
        return field_of(self.at, [0] if given.constant is None else [], 1, shared_size, self.on)


class Discrete:
    def __init__(
        self,
        grid: Grid,
        coefficients: Sequence[Coefficient],
        boundary: tuple[End, End],
        points: Array,
        *,
        closures: Sequence[Closure | None] = (None, None),
        knots: ArrayLike = (),
        rounding: float = 0.0,
    ) -> None:
        """`coefficients` are p, q and w, as Coefficient.on returns them.

        Every fit begins a piece at each of `knots`, and allows for x being off by `rounding`.
        """
        self.grid, self.boundary, self.points, self.closures = grid, boundary, points, closures
        self.knots, self.rounding = np.append(points, knots), rounding
        # The nodes nearest to the named points.
        self.hints = nearest_nodes(grid, points) if len(points) else np.zeros(0, np.int64)
        self.p, self.q, self.w = coefficients
        self._compliances = before, after = self._end_compliance(0), self._end_compliance(1)
        periodic = joins_ends(boundary[0])
        self.ends = Ends(
            left=self._end_stiffness(0),
            right=self._end_stiffness(1),
            coupling=1 / (before + after) if periodic else 0.0,
            periodic=periodic,
            phase=boundary[0].phase if isinstance(boundary[0], Bloch) else 0.0,
            left_mass=closures[0].mass if closures[0] else 0.0,
            right_mass=closures[1].mass if closures[1] else 0.0,
        )

    def _end_compliance(self, side: int) -> float:
        """The integral of 1 / p from the outermost node to the end, or to its closure."""
        if self.closures[side]:
            return 0.5 * self.grid.h / self.p.at_end(self.grid, side)
        if self.boundary[side] == "neumann":
            return math.inf
        p = self.p.at_end(self.grid, side)
        return self.grid.offsets[side] * self.grid.h / p if p else math.inf

    def _end_stiffness(self, side: int) -> float:
        """The flux that leaves through an end, per unit of u at the outermost node."""
        end, compliance = self.boundary[side], self._compliances[side]
        if closure := self.closures[side]:
            return closure.stiffness / (1 + closure.stiffness * compliance)
        if not isinstance(end, Robin):
            return 1 / compliance if end == "dirichlet" else 0.0
        if not end.alpha or math.isinf(compliance):
            return 0.0
        total = compliance + (2 * side - 1) * end.beta / end.alpha
        if total == 0:
            raise ValueError(
                f"boundary {end} is singular on this grid; use another number of qubits"
            )
        return 1 / total

    @property
    def is_bloch(self) -> bool:
        return isinstance(self.boundary[0], Bloch)

    @property
    def has_uniform_ends(self) -> bool:
        """Whether the outermost rows of the stencil are like all others."""
        return self.ends.periodic or self.boundary == ("dirichlet", "dirichlet")

    def p_after(self, nodes: Array) -> Array:
        """p between each node and the next. The last node repeats the one before it."""
        return self.p.after_nodes(self.grid, np.minimum(nodes, len(self.grid) - 2))

    def q_at(self, nodes: Array) -> Array:
        return self.q.at_nodes(self.grid, nodes)

    def w_at(self, nodes: Array) -> Array:
        return self.w.at_nodes(self.grid, nodes)

    def outside_shares(self) -> tuple[float, float]:
        """The weight of the boundary value in u one spacing beyond each open end."""
        sides = zip(self.ends.stiffnesses, self._compliances, self.grid.offsets, strict=True)
        left, right = (
            stiffness * compliance / (1 if offset == 1 else 0.5) if stiffness else 0.0
            for stiffness, compliance, offset in sides
        )
        return left, right

    def ghosts(self) -> tuple[float, float]:
        """u one spacing beyond each open end, as a multiple of u at the outermost node."""
        left, right = self.outside_shares()
        return 1 - left, 1 - right

    def _nonzero_w(self, nodes: Array) -> Array:
        w = self.w_at(nodes)
        if not w.all():
            raise ValueError(
                f"w is 0.0 at x = {self.grid[nodes[np.argmin(w)]]}, and discretize divides by it; "
                "only solve takes a w that vanishes"
            )
        return w

    def _nonzero_w_on(self, nodes: range) -> Array | None:
        w = self.w.on_range(self.grid, nodes)
        return w if w is not None and w.all() else None

    def _p_at_end(self, side: int) -> float:
        """What stands for p on the outermost face."""
        return (self.ends.stiffnesses[side] + self.ends.coupling) * self.grid.h

    def _p_at_faces(self, faces: Array) -> Array:
        inside = functools.partial(self.p.after_nodes, self.grid)
        return at_any_faces(faces, len(self.grid), inside, self._p_at_end)

    def _p_on_faces(self, faces: range) -> Array | None:
        if 0 in faces or len(self.grid) in faces:
            return None
        return self.p.on_range(self.grid, range(faces.start - 1, faces.stop - 1, faces.step), 0.5)

    def operator(self) -> Tridiagonal:
        grid, h, ends = self.grid, self.grid.h, self.ends
        # The bands are sampled only when they are read.
        self._nonzero_w(scattered(grid.num_qubits, 0 if self.w.constant else PROBE_BITS, 0))
        w = _Reader(self._nonzero_w, self._nonzero_w_on).field(self.w, len(grid))
        left, right = map(self._p_at_end, (0, 1))
        faces = Field(self.p.constant)
        if self.p.constant is None:
            faces = _Reader(self._p_at_faces, self._p_on_faces).field(self.p, len(grid) + 1)
        stiffness = Stiffness(
            h,
            faces,
            None if self.has_uniform_ends and not faces.axes else (Field(left), Field(right)),
            (cmath.exp(1j * ends.phase) if ends.phase else 1.0) if ends.periodic else 0.0,
        )
        q = _Reader(self.q_at, functools.partial(self.q.on_range, grid)).field(self.q)
        potentials = [potential_entries("q", q, w)] * (self.q.constant != 0)
        axis = axis_bands("p", 0, self.grid.num_qubits, stiffness, w)
        given = self.p, self.q, self.w
        has_samples = any(coefficient.samples is not None for coefficient in given)
        knots = np.concatenate([coefficient.knots for coefficient in given])
        knots = first_nodes_from(self.grid, knots if len(knots) <= _MOST_KNOTS else knots[:0])
        points = np.append(self.hints, knots)[:, None].tolist()
        return tridiagonal_of(Bands([axis], potentials, points, has_samples))
