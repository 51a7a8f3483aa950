"""The diffusion equation, as a series in the eigenfunctions."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from paulitrain._checks import (
    Array,
    as_numbers,
    check_finite,
    check_int,
    check_positive,
    check_type,
    warn,
)
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.methods.elements.adaptivity import MAX_LEVERAGE, MAX_TAIL, Solution, tails
from paulitrain.methods.elements.eigenpairs import Modes
from paulitrain.methods.elements.space import Cells
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.discrete import Discrete
from paulitrain.problems.scaled import Model
from paulitrain.problems.sturm_liouville import FunctionLike, SturmLiouville
from paulitrain.train import chain
from paulitrain.train.base import Limits
from paulitrain.train.functions import load_function
from paulitrain.train.mps import MPS


def _initial_state(u0: FunctionLike, discrete: Discrete) -> MPS:
    given, grid = Coefficient("u0", u0), discrete.grid
    given.check_fits(grid.num_qubits)
    if given.train is not None:
        if given.train.cores[0].dtype.kind == "c":
            raise ValueError("u0 is complex; diffuse its real and imaginary parts apart")
        return given.train
    if given.constant is not None:
        return MPS._of(chain.constant(grid.num_qubits, given.constant))
    if given.samples is not None:
        return MPS.from_dense(given.samples)
    cores, error, _ = load_function("u0", given.given, grid, 1e-13, grid[discrete.hints])
    return _initial_state(MPS._approximating(cores, error).compress(tol=1e-13), discrete)


def _steady_rest(cells: Cells, modes: Modes, k: int) -> tuple[Array, Array]:
    """Return the source's components in the first k modes, and the steady state of the rest."""
    assert cells.model.source is not None
    vectors, values = modes.vectors[:k], modes.values
    forces = cells.load(cells.sample(cells.model.source))
    duals = cells.load(cells.w * cells.values(vectors))
    components = np.tensordot(vectors, forces, 2)
    rest = np.zeros_like(forces)
    if k == len(values):
        return components, rest
    if values[k] <= 1e-9 * modes.scales[k]:
        raise ValueError(f"k={k} leaves out a mode that does not decay; raise k")
    forces -= np.tensordot(components, duals, 1)
    # Zero may be a level. So solve at a small shift that is none, and iterate the shift away.
    shifts = -1e-4 * values[k] * np.array([0.3, 1, 3])
    shift = shifts[np.argmax(np.abs(values[:, None] - shifts).min(axis=0))]
    condensed = cells.condense(shift)
    for _ in range(5):
        rest = cells.solve(condensed, forces - shift * cells.load(cells.w * cells.values(rest)))
        rest -= np.tensordot(np.tensordot(duals, rest, 2), vectors, 1)
    return components, rest


def _growth(rates: Array, time: float) -> Array:
    """(1 - exp(-rate * time)) / rate, which is `time` at a rate of zero."""
    safe = np.where(rates == 0, 1.0, rates)
    return np.where(rates == 0, time, -np.expm1(-rates * time) / safe)


class _Snapshot(NamedTuple):
    """u at one time, with the relative errors from modes left out, round-off and coefficients."""

    state: MPS
    early: float = 0.0
    noise: float = 0.0
    inexact: float = 0.0


class _Series:
    def __init__(self, model: Model, initial: MPS, k: int, threads: int) -> None:
        self.initial, self.k = initial, k
        count, rng = min(k + 2, 1 << model.num_qubits), np.random.default_rng(0)
        self.solution = solution = Solution(model, count, rng, threads, also=self._unresolved)
        cells, modes = solution.cells, solution.modes
        self.vectors = modes.vectors[:k]
        # What cannot be told from zero is zero, so that a conserved amount stays so at any time.
        self.rates = np.where(np.abs(modes.values) <= solution.errors(), 0.0, modes.values)
        self.components, self.rest = _steady_rest(cells, modes, k)

        w = model.w.state(
            model.pointwise, whole=max(map(solution.leverage, self.vectors)) > MAX_LEVERAGE
        )
        weighted = chain.multiply(chain.diagonal(w), initial._chain)
        states, losses = zip(*map(solution.state, self.vectors), strict=True)
        self.amplitudes = model.h * np.array([chain.gram(u, weighted).item() for u in states])
        covered = solution.state(self._vector(self.amplitudes))[0]
        gap = chain.compress(chain.add(initial._chain, chain.scale(covered, -1.0)), 1e-3)
        self.left_out, self.start = (
            np.sqrt(model.h * abs(chain.weighted_gram(w, u).item())) for u in (gap, initial._chain)
        )
        self.source_size = np.linalg.norm(self.components) + self._norm(self.rest) * self.rates[-1]
        # States are off by about the square root of what rough coefficients do to their values.
        rough, rest = (
            e[:k] / modes.scales[:k] for e in (solution.rough_errors(), solution.input_errors())
        )
        self.inexact = float(np.sqrt(rough.max()) + rest.max()) + max(losses)

    def _unresolved(self, cells: Cells, modes: Modes) -> Array:
        components, rest = _steady_rest(cells, modes, self.k)
        energy = abs(np.sum(rest[:, None] @ cells.stiffness @ rest[..., None]))
        energy += np.sum(components**2 / modes.scales[: self.k])
        marked: Array = tails(cells, rest[None])[0] > MAX_TAIL * energy
        return marked

    def _vector(self, weights: Array) -> Array:
        vector: Array = self.rest + np.tensordot(weights, self.vectors, 1)
        return vector

    def _norm(self, vector: Array) -> float:
        cells = self.solution.cells
        samples = np.sqrt(cells.weights * cells.w) * cells.values(vector)
        return float(scipy.linalg.norm(samples.ravel()))

    def at(self, time: float) -> _Snapshot:
        if not time:
            return _Snapshot(self.initial)
        t, rates = time * self.solution.model.unit, self.rates[: self.k]
        with np.errstate(over="ignore", invalid="ignore"):
            decays, growths = np.exp(-rates * t), _growth(rates, t)
            weights = self.amplitudes * decays + self.components * growths
        if not np.isfinite(weights).all():
            raise OverflowError(f"a growing mode is past the range of float64 at t={time}")
        vector = self._vector(weights)
        top, norm = np.abs(vector).max() or 1.0, self._norm(vector)
        cores, loss = self.solution.state(vector / top)
        early = 0.0
        if self.k < len(self.rates):
            early = self.left_out * np.exp(-self.rates[self.k] * t)
        noise = 1e-15 * (self.start * decays[0] + self.source_size * growths[0])
        error = (early + noise) / max(norm, early + noise, 1e-300) + self.inexact + loss
        # Round-off is no fault in a state that has all but died away.
        return _Snapshot(
            MPS._approximating(chain.scale(cores, top), error),
            early / max(norm, early, noise / 1e-15, 1e-300),
            noise / max(norm, self.start, 1e-300),
            self.inexact + loss,
        )


def diffuse(
    problem: SturmLiouville,
    u0: FunctionLike,
    times: ArrayLike,
    *,
    num_qubits: int,
    source: FunctionLike = 0.0,
    k: int = 32,
    tol: float = 1e-8,
    max_bond: int | None = None,
    threads: int | None = None,
) -> list[MPS]:
    """Solve ``w u_t = (p u')' - q u + source``, and return u at the nodes at each time.

    The first k eigenfunctions evolve exactly. The others are taken at their steady state, which
    is solved for directly, so they matter only at early times. A RuntimeWarning says when they do.

    Parameters
    ----------
    problem : SturmLiouville
    u0, source : number, callable, array or MPS
        The state at time 0, and a source that is constant in time. Both are real.
    times : float or sequence of float
        Not negative, in any order.
    num_qubits : int
    k : int
        Capped at ``2**num_qubits``.
    tol : float
        The relative error, in the norm of w, above which to warn. Each result's
        `truncation_error` has the estimate. Round-off is judged against u0 once u is smaller.
    max_bond, threads : int, optional

    Examples
    --------
    >>> rod = SturmLiouville(interval=(0, np.pi))
    >>> (u,) = diffuse(rod, np.sin, [1.0], num_qubits=30, k=4)
    >>> round(u.at(2**29), 9)  # exp(-1)
    0.367879441
    """
    check_type("problem", problem, SturmLiouville)
    discrete = problem._on(num_qubits)
    size = len(discrete.grid)
    moments = np.atleast_1d(as_numbers("times", times))
    check_finite("times", moments)
    if moments.ndim != 1 or moments.dtype.kind == "c" or np.any(moments < 0):
        raise ValueError("times must be a list of numbers, none negative: diffusion is one-way")
    k, tol = min(check_int("k", k, 1), size), check_positive("tol", tol)
    bond, workers = Limits(None, max_bond, 0.0).max_bond, thread_count(threads)
    forcing = Coefficient("source", source)
    forcing.check_fits(num_qubits)
    with serial_blas():
        series = _Series(Model(discrete, forcing), _initial_state(u0, discrete), k, workers)
        snapshots = [series.at(moment) for moment in moments.tolist()]
    for field, message in [
        ("early", f"k={k} is too small for t={{t:g}}"),
        ("noise", "round-off in u0 or the source has grown by t={t:g}"),
        ("inexact", "a coefficient varies too fast or too widely to follow"),
    ]:
        errors = [getattr(snapshot, field) for snapshot in snapshots]
        if max(errors, default=0) > tol:
            cause = message.format(t=moments[np.argmax(errors)])
            warn(f"{cause}: the relative error may reach {max(errors):.1g}")
    states = [snapshot.state for snapshot in snapshots]
    if bond < chain.UNBOUNDED:
        states = [state.compress(max_bond=bond) for state in states]
        if (lost := max((state.truncation_error for state in states), default=0)) > tol:
            warn(f"with max_bond={bond} the relative error may reach {lost:.1g}")
    return states
