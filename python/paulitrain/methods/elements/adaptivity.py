"""Eigenpairs from meshes that are refined, stage by stage, only where the states need it."""

import time
from collections.abc import Callable

import numpy as np

from paulitrain._checks import Array
from paulitrain._runtime import require_memory
from paulitrain.grid.pieces import MAX_BOND, Pieces, assemble
from paulitrain.methods.elements.eigenpairs import Modes, bisect, lowest_modes
from paulitrain.methods.elements.space import SLOPE_TERMS, Cells
from paulitrain.problems.scaled import Field, Model
from paulitrain.solvers.spectrum import Stage
from paulitrain.train import chain
from paulitrain.train.chain import Cores

STATE_TOL = 1e-14
MAX_LEVERAGE = 1e3
_MAX_CELLS = 1 << 18
# A cell is halved while its two highest slope terms hold more than this share of an energy.
MAX_TAIL = 1e-24
_ROUND_OFF = 4e-15


def tails(cells: Cells, vectors: Array) -> Array:
    """Per vector and cell, the energy in the highest terms. It overstates what is missing."""
    if cells.model.pointwise:
        return np.zeros(vectors.shape[:2])
    if cells.model.r.rough.any():
        # The slope is as rough as p, but the flux is smooth.
        compliance = np.sum(cells.weights * cells.r, axis=1)
        energies = np.sum(cells.fluxes(vectors)[..., -2:] ** 2, axis=2) * compliance
    else:
        sizes = np.abs(np.einsum("cii->ci", cells.stiffness)[:, -2:])
        energies = np.sum(vectors[..., -2:] ** 2 * sizes, axis=2)
    return np.where(cells.sizes > SLOPE_TERMS, energies, 0.0)


def _first_mesh(model: Model, level: int) -> Array:
    n = model.num_qubits
    if model.pointwise:
        return np.arange(1 << n)
    level = min(level, n)
    uniform, last_alone = np.arange(1 << level) << (n - level), (1 << n) - (1 << np.arange(n))
    own = [field.pieces.starts for field in model.fields]
    return np.unique(np.concatenate([uniform, last_alone, *own]))


class Solution:
    """The modes on the last mesh, with their errors."""

    def __init__(
        self,
        model: Model,
        count: int,
        rng: np.random.Generator,
        threads: int,
        *,
        first_level: int = 2,
        also: Callable[[Cells, Modes], Array] | None = None,
    ) -> None:
        """`also` marks more cells to be halved."""
        self.model = model
        self.history: list[Stage] = []
        if model.pointwise:
            self._check_memory(1 << model.num_qubits, 2, count)
        else:
            self._check_memory(2 * count, 40, count)
        starts = _first_mesh(model, max(first_level, count.bit_length()))
        while True:
            began = time.perf_counter()
            if not model.pointwise:
                self._check_memory(len(starts), 40, count)
            self.cells = cells = Cells(model, starts)
            split = np.zeros(len(starts), bool)
            if not model.pointwise and len(starts) <= _MAX_CELLS:
                # A cell that can resonate by itself is too long for these levels.
                top = bisect(cells, count, 1e-3, threads)[-1]
                split = (top + cells.offsets) * cells.thetas[:, -1] > 0.7
            if not split.any():
                self.modes = modes = lowest_modes(cells, count, rng, threads)
                # Nothing is gained far below the error that the coefficients bring.
                known = self.rough_errors() + self.input_errors() - _ROUND_OFF * modes.scales
                enough = np.maximum(
                    MAX_TAIL * modes.scales, known * (known > 1e-13 * modes.scales) / 1e3
                )
                split = np.any(tails(cells, modes.vectors) > enough[:, None], axis=0)
                if also is not None:
                    split |= also(cells, modes)
                depth = model.num_qubits + 1 - int(cells.sizes.max()).bit_length()
                values, seconds = modes.values * model.unit, time.perf_counter() - began
                self.history.append(Stage("cells", depth, 0, None, len(starts), values, seconds))
                if not split.any() or len(starts) > _MAX_CELLS:
                    return
            starts = np.union1d(starts, starts[split] + cells.sizes[split] // 2)

    @staticmethod
    def _check_memory(cells: int, width: int, count: int) -> None:
        size = 8 * cells * width * (4 * count + 40) + 32 * count**2
        require_memory(size, f"{count} states on {cells} cells", "ask for a smaller k")

    def _per_cell(self, field: Field, per_piece: Array) -> Array:
        return per_piece[field.pieces.owners(self.cells.starts)]

    def _densities(self) -> tuple[Array, Array]:
        """Per state and cell, the integrals of u**2 and of the flux squared."""
        cells, vectors = self.cells, self.modes.vectors
        squares = np.sum(cells.values(vectors) ** 2 * cells.weights, axis=2)
        return squares, np.sum(cells.fluxes(vectors) ** 2, axis=2) * cells.widths

    def input_errors(self) -> Array:
        """What round-off and the fits of the coefficients may do to each value."""
        model, modes = self.model, self.modes
        errors: Array = _ROUND_OFF * modes.scales
        if model.pointwise:
            return errors
        r, q, w = (self._per_cell(f, f.pieces.errors) for f in (model.r, model.q, model.w))
        squares, fluxes = self._densities()
        # A misfit is nearly orthogonal to smooth functions, so little of it reaches the value.
        errors += 0.2 * (squares @ q + np.abs(modes.values) * (squares @ w) + fluxes @ r)
        return errors

    def rough_errors(self) -> Array:
        """A bound on the second-order effect of what varies within the cells."""
        model, cells, values = self.model, self.cells, np.abs(self.modes.values)[:, None]
        if not model.is_rough:
            return np.zeros(len(values))
        r, q, w = (self._per_cell(f, f.rough) for f in (model.r, model.q, model.w))
        squares, fluxes = self._densities()
        # What a piece's polynomial leaves out has about eight waves or more in it.
        reach = np.max([self._per_cell(f, f.pieces.sizes * (f.rough > 0)) for f in model.fields], 0)
        forces = np.abs(cells.q).max(axis=1) + values * cells.w.max(axis=1)
        bend = squares * (q + values * w) ** 2 * cells.r.max(axis=1) + fluxes * r**2 * forces
        errors: Array = 2 * bend @ (reach * model.h / 16) ** 2
        return errors

    def errors(self) -> Array:
        modes = self.modes
        missing = tails(self.cells, modes.vectors).sum(axis=1)
        # Counting on a ring loses half its digits at a double level.
        noise = (1e-7 if self.model.periodic else 1e-12) * (modes.scales + abs(modes.values[0]))
        disagreement = np.abs(modes.values - modes.counted)
        skipped = np.where(disagreement > noise, disagreement, 0.0)
        errors: Array = self.input_errors() + self.rough_errors() + missing + skipped
        return errors

    def unrepresented(self) -> Array:
        """Mark the states that have under four nodes per wavelength over much of their weight."""
        cells, values = self.cells, self.modes.values[:, None, None]
        fast = (values * cells.w - cells.q) * cells.r * self.model.h**2 > 2.000002
        weight = cells.values(self.modes.vectors) ** 2 * (cells.weights * cells.w)
        marked: Array = np.sum(weight * fast, axis=(1, 2)) > 0.05
        return marked

    def _pieces(self, series: Array, tol: float) -> Pieces:
        cells, n = self.cells, self.model.num_qubits
        levels = n - np.rint(np.log2(cells.sizes)).astype(np.int64)
        slack = np.full(len(series), tol / 8 * np.sqrt(series[:, 0] ** 2 @ cells.widths))
        return Pieces(n, cells.starts, levels, series, slack, slack)

    def _train(self, series: Array, tol: float) -> Cores:
        return chain.compress(assemble(self._pieces(series, tol)), tol)

    def leverage(self, vector: Array) -> float:
        """By how much a cut of u in the plain norm can grow in the norm of w."""
        cells = self.cells
        squares = cells.weights * (cells.values(vector) / (np.abs(vector).max() or 1)) ** 2
        weighted = np.sum(squares * cells.w)
        return float(np.sqrt(squares.sum() * cells.w.max() / weighted)) if weighted else 1.0

    def state(self, vector: Array) -> tuple[Cores, float]:
        """The values of u at all nodes, and a bound on their relative error under w.

        Where w is tiny, u may be huge. Compressing would then erase the part that matters.
        """
        leverage, cells = self.leverage(vector), self.cells
        whole = leverage > MAX_LEVERAGE
        if self.model.pointwise:
            values = np.ascontiguousarray(vector[:, 0])
            if whole:
                return chain.unmixed(values), 0.0
            return chain.from_vector(values, STATE_TOL)[0], STATE_TOL * leverage
        series = (vector[:, None] @ cells.value_series)[:, 0]
        if whole:
            parents = (
                len(np.unique(cells.starts[cells.sizes < s] // s))
                for s in 2 * np.unique(cells.sizes)
            )
            if max(parents) <= MAX_BOND:
                return assemble(self._pieces(series, 0.0), explicit=MAX_BOND), 0.0
        return self._train(series, STATE_TOL), STATE_TOL * leverage

    def sign(self, state: Cores) -> float:
        """The sign of a state where its weight begins."""
        cells = self.cells
        step = 1 + len(cells.starts) // 2**14 if self.model.pointwise else 1
        # Uneven shares, so that no symmetry puts a point on a zero of the function.
        offsets = (cells.sizes[::step, None] * np.array([0.137, 0.618])).astype(np.int64)
        values = chain.evaluate(state, (cells.starts[::step, None] + offsets).ravel())
        masses = np.repeat(np.sum(cells.weights * cells.w, axis=1)[::step], 2)
        running = np.cumsum(masses * (values / (np.abs(values).max() or 1)) ** 2)
        return -1.0 if values[np.argmax(running > 1.2345e-4 * running[-1])] < 0 else 1.0

    def slope(self, vector: Array, tol: float) -> Cores:
        """(u[i + 1] - u[i]) / h. Past the last node, it is what the flux out of the end implies."""
        cells, model = self.cells, self.model
        flux = cells.fluxes(vector)
        flux[-1, 0] -= model.right * vector[-1, 0]
        if model.pointwise:
            return chain.from_vector((flux * cells.r)[:, 0], tol)[0]
        if model.r.rough.any():
            smooth = self._train((flux[:, None] @ cells.slope_series)[:, 0], tol)
            return chain.multiply_truncated(chain.diagonal(model.r.state(False)), smooth, tol)
        slopes = vector[:, 1:] / cells.widths[:, None]
        slopes[-1, 0] = flux[-1, 0] * cells.r[-1, 0]
        return self._train((slopes[:, None] @ cells.slope_series)[:, 0], tol)
