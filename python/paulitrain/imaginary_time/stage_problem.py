"""The problem on the grid of one stage."""

import copy

import numpy as np

from paulitrain._checks import Array
from paulitrain._runtime import cached
from paulitrain.grid import stencils
from paulitrain.grid.stencils import aligned_operator
from paulitrain.imaginary_time.blocks import embedded, weighted_gram
from paulitrain.problems.discrete import Ends
from paulitrain.problems.fitted import FittedCoefficient
from paulitrain.problems.scaled import ScaledProblem
from paulitrain.train import chain
from paulitrain.train.chain import Cores
from paulitrain.train.functions import BEST_FIT

# A ghost value is kept between these multiples of its neighbour. A stiff Robin end on a coarse grid
# would otherwise extrapolate wildly.
_GHOST_RANGE = (-1, 2)


def sums_between(values: Array, edges: Array) -> Array:
    """Integrate along the last axis between fractional edges, with values[i] on [i, i + 1)."""
    edges = np.clip(edges, 0, values.shape[-1])
    values = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
    whole = edges.astype(np.int64)
    sums: Array = np.add.reduceat(values, whole, axis=-1)[..., :-1] * (np.diff(whole) > 0)
    sums += np.diff(values[..., whole] * (edges - whole))
    return sums


def _in_series(stiffness: float, compliance: float) -> float:
    return stiffness / (1 + stiffness * compliance)


def _gram(block: Cores) -> Array:
    """The inner products of a block with itself, accurate even where its terms cancel."""
    head = chain.orthogonalize(block)[0][0]
    rows = head.swapaxes(0, 1).reshape(head.shape[1], -1)
    return np.asarray(rows @ rows.T)


class StageProblem:
    """The stencil on 2**num_qubits nodes. Arrays of one item are constants.

    A coarse node takes the averages of q, w and 1 / p over the fine nodes it stands for.
    Subsampling would alias fast coefficients.
    """

    def __init__(self, fine: ScaledProblem, num_qubits: int) -> None:
        self.fine, self.num_qubits = fine, num_qubits
        self.offsets = offsets = fine.discrete.grid.offsets
        self.size = size = 1 << num_qubits
        self.h = h = 1 / (size - 1 + sum(offsets))
        self.ratio = ratio = h / fine.h

        def averages(coefficient: FittedCoefficient, count: int, shift: float) -> Array:
            if coefficient.constant is not None:
                return np.array([coefficient.constant])
            if ratio == 1:
                return coefficient.dense[:count]
            return sums_between(coefficient.dense, self.edges(count, shift)) / ratio

        self.masses = h * averages(fine.w, size, -0.5)
        self.diagonal_terms = h * averages(fine.q, size, -0.5)
        # The off-diagonal stiffness, between each node and the next.
        self.stiffness = 1 / (h * averages(fine.inverse_p, size - 1, 0.0))
        self.ends = self._ends()
        diffusivities = h * self.stiffness / np.minimum(*self.neighbouring_masses) * h
        # The unit of dt, h**2 / max(p / w), and how much slower the slowest face is.
        self.time_unit = float(h * h / np.max(diffusivities))
        self.contrast = float(np.max(diffusivities) / np.min(diffusivities))

    def edges(self, count: int, shift: float) -> Array:
        """In fine nodes, the bounds of what each node (shift -1/2) or face (0) stands for."""
        offset = self.offsets[0] + shift
        return (np.arange(count + 1) + offset) * self.ratio - offset

    def _ends(self) -> Ends:
        """The fine grid's ends, each in series with the fine faces beyond the outermost node."""
        fine = self.fine
        first, second = (offset * (self.ratio - 1) for offset in self.offsets)
        if (constant := fine.inverse_p.constant) is not None:
            before, after = fine.h * constant * first, fine.h * constant * second
        else:
            last = (1 << fine.num_qubits) - 1
            before = fine.h * sums_between(fine.inverse_p.dense, np.array([0, first]))[0]
            after = fine.h * sums_between(fine.inverse_p.dense, np.array([last - second, last]))[0]
        return fine.ends._replace(
            left=_in_series(fine.ends.left, before),
            right=_in_series(fine.ends.right, after),
            coupling=_in_series(fine.ends.coupling, before + after),
        )

    @property
    def neighbouring_masses(self) -> tuple[Array, Array]:
        """The masses before and after each face."""
        masses = self.masses
        return (masses, masses) if len(masses) == 1 else (masses[:-1], masses[1:])

    @property
    def least_potential(self) -> float:
        return float(np.min(self.diagonal_terms / self.masses))

    @property
    def potential(self) -> Array:
        """q / w, less its minimum."""
        potential: Array = self.diagonal_terms / self.masses
        potential -= self.least_potential
        return potential

    def with_local_time_steps(self, shift: float) -> "StageProblem":
        """The stencil of q - shift w, with masses under which each node relaxes in unit time."""
        other = copy.copy(self)
        other.diagonal_terms = self.diagonal_terms - shift * self.masses
        faces = np.pad(np.broadcast_to(self.stiffness, self.size - 1), 1, "edge")
        ends = np.abs([self.ends.left, self.ends.right]) + self.ends.coupling
        faces[[0, -1]] = np.maximum(faces[[0, -1]], ends)
        other.masses = (faces[:-1] + faces[1:] + np.abs(other.diagonal_terms)) / 2
        other.time_unit = 1.0
        return other

    @cached
    def _weights(self) -> list[Cores]:
        """The stiffness, the diagonal terms and the masses as states."""
        stiffness = self.stiffness
        if len(stiffness) > 1:
            stiffness = np.append(stiffness, stiffness[-1])
        return [
            chain.constant(self.num_qubits, values[0])
            if len(values) == 1
            else chain.from_vector(values, BEST_FIT)[0]
            for values in (stiffness, self.diagonal_terms, self.masses)
        ]

    def kinetic(self, block: Cores, first_site: int = 0) -> Array:
        """The kinetic matrix along this axis. Differences come first, to keep the digits."""
        stop = first_site + self.num_qubits
        before, sites, after = block[:first_site], block[first_site:stop], block[stop:]
        operator = embedded(stencils.forward_difference(len(sites)), len(before), len(after))
        differences = chain.multiply(operator, block)
        if len(self.stiffness) == 1:
            matrix = self.stiffness * _gram(differences)
        else:
            matrix = weighted_gram(self._weights[0], chain.orthogonalize(differences))
        first, last = (before + [core[:, [bit]] for core in sites] + after for bit in (0, 1))
        matrix += self.ends.left * _gram(first) + self.ends.right * _gram(last)
        if self.ends.coupling:
            matrix += self.ends.coupling * _gram(chain.add(first, chain.scale(last, -1)))
        return matrix

    def projected(self, block: Cores) -> tuple[Array, Array, Array]:
        potential, mass = (weighted_gram(weight, block) for weight in self._weights[1:])
        return self.kinetic(block), potential, mass

    def prolongation(self) -> Cores:
        """Quadratic interpolation to the grid with one more qubit."""
        ends = self.ends
        sides = zip(self.offsets, (ends.left, ends.right), self.stiffness[[0, -1]], strict=True)
        left, right = (
            0.0 if offset == 1 else float(np.clip(1 - outer / inner, *_GHOST_RANGE))
            for offset, outer, inner in sides
        )
        operator = aligned_operator(self.num_qubits, self.offsets, (left, right), ends.periodic, 2)
        return chain.compress(operator, chain.ROUND_OFF)
