"""A problem restricted to functions that are polynomials on each cell of a dyadic mesh.

The unknowns of a cell are u at its left node, and the components of the slope along the discrete
orthogonal polynomials. The first of those is the rise to the next cell's left node, and the rest
are interior. With the slope as unknown, nothing of size 1 / h**2 is ever subtracted.
The last cell is always the last node alone.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from paulitrain._checks import Array
from paulitrain.grid.polynomials import GAUSS_POINTS, TERMS, basis_at, gauss_rule, recurrence
from paulitrain.problems.scaled import Field, Model

SLOPE_TERMS = 12


class Shapes(NamedTuple):
    """The quadrature and basis of a cell size. What a small cell lacks is zero."""

    nodes: Array
    weights: Array
    slopes: Array  # (slope term, Legendre coefficient)
    values: Array  # (unknown, Legendre coefficient)


@functools.cache
def _shapes(size: int) -> Shapes:
    count = min(size, SLOPE_TERMS)
    slopes = np.zeros((SLOPE_TERMS, TERMS))
    slopes[0, 0] = 1
    steps = np.append(0.0, recurrence(size, count))
    for k in range(1, count):
        raised = legendre.legmulx(slopes[k - 1])
        slopes[k, : len(raised)] = raised / steps[k]
        slopes[k] -= steps[k - 1] / steps[k] * slopes[k - 2]
    # A running mean undoes size * (f(t + 2 / size) - f(t)), which is a finite Taylor series.
    derivative = np.vstack([legendre.legder(np.eye(TERMS)), np.zeros(TERMS)])
    term, difference = size * np.eye(TERMS), np.zeros((TERMS, TERMS))
    for k in range(1, TERMS):
        term = derivative @ term * (2 / size / k)
        difference += term
    values = np.zeros((1 + SLOPE_TERMS, TERMS))
    values[1:, 1:] = scipy.linalg.solve_triangular(difference[:-1, 1:], slopes.T[:-1]).T
    values[:, 0] = -values @ basis_at(np.array([1 / size - 1]))[0]
    values[0, 0] = 1
    nodes, weights = (np.pad(a, (0, GAUSS_POINTS - len(a))) for a in gauss_rule(size))
    nodes[weights == 0] = nodes[0]
    return Shapes(nodes, weights, slopes, values)


class Condensed(NamedTuple):
    """The cells at one shift, with their interiors eliminated."""

    springs: Array  # between each node and the next
    grounds: Array  # from each node to zero
    couplings: Array  # (cell, interior mode, 2)
    pivots: Array  # (cell, interior mode)
    impedances: Array  # the ratio of flux to u that is natural in each cell


class Cells:
    """Vectors here have the shape (..., cell, unknown), and samples (..., cell, point)."""

    def __init__(self, model: Model, starts: Array) -> None:
        self.model, self.starts = model, starts
        self.sizes = np.diff(starts, append=1 << model.num_qubits)
        self.widths = self.sizes * model.h
        if model.pointwise:
            self._nodes, means = np.zeros((1, 1)), np.ones((1, 1))
            slopes, self.basis = np.ones((1, 1, 1)), np.array([[[1.0, 0.0]]])
        else:
            sizes, kind = np.unique(self.sizes, return_inverse=True)
            shapes = Shapes(*map(np.array, zip(*map(_shapes, sizes.tolist()), strict=True)))
            self._nodes, means = shapes.nodes[kind], shapes.weights[kind]
            self.slope_series, self.value_series = shapes.slopes[kind], shapes.values[kind]
            slopes, self.basis = (
                (basis_at(shapes.nodes) @ series.swapaxes(1, 2))[kind]
                for series in (shapes.slopes, shapes.values)
            )
        self.weights = self.widths[:, None] * means
        self.r, self.q, self.w = (self.sample(field) for field in (model.r, model.q, model.w))

        # Averaging 1 / p, not p, is what keeps the flux right where p varies within a cell.
        compliance = _gram(slopes, means * self.r)
        absent = np.arange(slopes.shape[2]) >= self.sizes[:, None]
        compliance += absent[:, :, None] * np.eye(slopes.shape[2])
        inverse = 1 / compliance if model.pointwise else np.linalg.inv(compliance)
        self.kinetic = inverse / self.widths[:, None, None]
        self.kinetic[-1, 0, 0] = model.ring
        self.mass = _gram(self.basis, self.weights * self.w)
        self.stiffness = _gram(self.basis, self.weights * self.q)
        self.stiffness[:, 1:, 1:] += self.kinetic
        self.stiffness[0, 0, 0] += model.left
        self.stiffness[-1, 0, 0] += model.right
        # No eigenvalue that is not zero is much smaller than this.
        self.unit = 1 / (np.sum(self.weights * self.r) * np.sum(self.weights * self.w))
        self._diagonalize_interiors()

    def sample(self, field: Field) -> Array:
        if self.model.pointwise:
            return field.dense[:, None]
        return field.pieces.on_cells(self.starts, self.sizes, self._nodes)

    def _diagonalize_interiors(self) -> None:
        self.offsets = -np.min(self.q / self.w, axis=1)
        self.thetas, self._modes = np.zeros((len(self.starts), 0)), np.zeros((1, 0, 0))
        if not self.model.pointwise:
            above = np.maximum(self.q + self.offsets[:, None] * self.w, 0.0)
            definite = self.kinetic[:, 1:, 1:] + _gram(self.basis[:, :, 2:], self.weights * above)
            # In batches, so that Ctrl-C is heard between them.
            batches = (slice(i, i + 4096) for i in range(0, len(definite), 4096))
            pairs = [_eigenpairs(self.mass[batch, 2:, 2:], definite[batch]) for batch in batches]
            self.thetas, self._modes = map(np.concatenate, zip(*pairs, strict=True))
        self._couplings = [
            self._modes.swapaxes(1, 2) @ m[:, 2:, :2] for m in (self.stiffness, self.mass)
        ]

    def table(self) -> Array:
        """The CellTable of cpp/sturm/inertia.h."""
        head = [matrix[:, [0, 0, 1], [0, 1, 1]] for matrix in (self.stiffness, self.mass)]
        modes = np.concatenate([self.thetas[:, :, None], *self._couplings], axis=2)
        flat = modes.reshape(len(modes), 5 * modes.shape[1])
        return np.ascontiguousarray(np.column_stack([*head, self.offsets, flat]))

    def values(self, vectors: Array) -> Array:
        """u at the quadrature points."""
        if self.model.pointwise:
            return vectors[..., :1]
        samples: Array = (self.basis @ vectors[..., None])[..., 0]
        return samples

    def load(self, samples: Array) -> Array:
        """The right-hand side for a force density."""
        weighted = (self.weights * samples)[..., None, :]
        forces: Array = weighted * self.basis if self.model.pointwise else weighted @ self.basis
        return forces[..., 0, :]

    def fluxes(self, vectors: Array) -> Array:
        """The components of p u'."""
        if self.model.pointwise:
            return self.kinetic[:, 0] * vectors[..., 1:]
        fluxes: Array = (self.kinetic @ vectors[..., 1:, None])[..., 0]
        return fluxes

    def condense(self, shift: float) -> Condensed:
        couplings = self._couplings[0] - shift * self._couplings[1]
        pivots = 1 - (shift + self.offsets[:, None]) * self.thetas
        pivots[pivots == 0] = 1e-16
        outer = self.stiffness[:, :2, :2] - shift * self.mass[:, :2, :2]
        if pivots.size:
            outer -= _gram(couplings, 1 / pivots)
        right = outer[:, 0, 1]
        grounds = outer[:, 0, 0] - right + np.roll(right, 1)
        r, w = self.r[:, 0], self.w[:, 0]
        impedances = np.sqrt(max(abs(shift), np.min(1 / r / w))) * np.sqrt(w) / np.sqrt(r)
        return Condensed(outer[:, 1, 1] - right, grounds, couplings, pivots, impedances)

    def solve(self, cells: Condensed, load: Array) -> Array:
        """Solve (stiffness - shift * mass) vector = load."""
        outer, vector = load[:, :2], np.empty_like(load)
        if cells.pivots.size:
            inner = (load[:, None, 2:] @ self._modes)[:, 0] / cells.pivots
            outer = outer - (inner[:, None] @ cells.couplings)[:, 0]
        forces = outer[:, 0] - outer[:, 1] + np.roll(outer[:, 1], 1)
        vector[:, 0], vector[:, 1] = _solve_chain(cells, forces, self.model.periodic)
        if cells.pivots.size:
            inner -= (cells.couplings @ vector[:, :2, None])[..., 0] / cells.pivots
            vector[:, 2:] = (self._modes @ inner[..., None])[..., 0]
        return vector


def _eigenpairs(masses: Array, definite: Array) -> tuple[Array, Array]:
    root = np.linalg.inv(np.linalg.cholesky(definite)).swapaxes(1, 2)
    thetas, modes = np.linalg.eigh(root.swapaxes(1, 2) @ masses @ root)
    return np.maximum(thetas, 0.0), root @ modes


def _gram(basis: Array, weights: Array) -> Array:
    weighted = basis * weights[:, :, None]
    # NumPy's matmul is slow for millions of outer products.
    product = np.multiply if basis.shape[1] == 1 else np.matmul
    matrices: Array = product(weighted.swapaxes(1, 2), basis)
    return matrices


def _solve_chain(cells: Condensed, forces: Array, ring: bool) -> tuple[Array, Array]:
    """Return u at the nodes, and its rises.

    The flux in each spring is an unknown too. Eliminating it would add a stiff spring to a light
    mass, and lose the mass.
    """
    # Every row is scaled to the size of u, so that pivoting compares like with like.
    soft = cells.impedances
    scales = 1 / np.maximum(np.abs(cells.springs), soft)
    size = 2 * len(forces)
    # Row 2 c balances the forces on node c, and row 2 c + 1 defines the flux after it.
    after, own, before, rhs = np.zeros((4, size))
    before[::2], own[::2], after[::2], rhs[::2] = (
        1 / soft,
        cells.grounds / soft,
        -1 / soft,
        forces / soft,
    )
    after[1::2], own[1::2] = cells.springs * scales, -scales
    before[1::2] = -after[1::2]
    if ring:
        # Taking rows from the two ends in turn makes the ring a band.
        place = np.minimum(2 * np.arange(size), 2 * np.arange(size)[::-1] + 1)
        band = np.zeros((5, size))
        for step, entries in [(-1, before), (0, own), (1, after)]:
            columns = np.roll(place, -step)
            band[2 + place - columns, columns] += entries
        rhs[place] = rhs.copy()
        solution = scipy.linalg.solve_banded((2, 2), band, rhs, check_finite=False)[place]
    else:
        band = np.array([np.roll(after, 1), own, np.roll(before, -1)])
        solution = scipy.linalg.solve_banded((1, 1), band, rhs, check_finite=False)
    u, stiff = solution[::2], np.abs(cells.springs) > soft
    rises = np.roll(u, -1) - u
    rises[stiff] = solution[1::2][stiff] / cells.springs[stiff]
    return u, rises
