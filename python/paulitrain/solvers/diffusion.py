"""The diffusion equation, as a series in the eigenfunctions."""

import numpy as np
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
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.discrete import Discrete
from paulitrain.problems.sturm_liouville import FunctionLike, SturmLiouville
from paulitrain.solvers.cells import Cells
from paulitrain.solvers.model import Model
from paulitrain.solvers.modes import Modes
from paulitrain.solvers.multistage import STATE_TOL, Solution, tails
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
    cores, error = load_function("u0", given.given, grid, 1e-13, grid[discrete.hints])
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
        The relative error above which to warn. Each result's `truncation_error` has the estimate.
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
    model, initial = Model(discrete, forcing), _initial_state(u0, discrete)

    def unresolved(cells: Cells, modes: Modes) -> Array:
        components, rest = _steady_rest(cells, modes, k)
        energy = np.sum(rest[:, None] @ cells.stiffness @ rest[..., None])
        energy = abs(energy) + np.sum(components**2 / modes.scales[:k])
        marked: Array = tails(cells, rest[None])[0] > 1e-24 * energy
        return marked

    with serial_blas():
        rng = np.random.default_rng(0)
        solution = Solution(model, min(k + 2, size), rng, workers, also=unresolved)
        cells, modes = solution.cells, solution.modes
        # What cannot be told from zero is zero, so that a conserved amount stays so at any time.
        rates = np.where(np.abs(modes.values) <= solution.errors(), 0.0, modes.values)
        components, rest = _steady_rest(cells, modes, k)
        w = model.w.state(model.pointwise)
        weighted = chain.multiply(chain.diagonal(w), initial._chain)
        amplitudes = model.h * np.array(
            [chain.gram(solution.state(v, STATE_TOL), weighted).item() for v in modes.vectors[:k]]
        )
        left_out = 0.0
        if k < size:
            covered = solution.state(
                rest + np.tensordot(amplitudes, modes.vectors[:k], 1), STATE_TOL
            )
            gap = chain.compress(chain.add(initial._chain, chain.scale(covered, -1.0)), 1e-3)
            left_out = np.sqrt(model.h * abs(chain.weighted_gram(w, gap).item()))
        # States are off by about the square root of the relative error in their values.
        rough = float(np.sqrt(np.max(solution.rough_errors()[:k] / modes.scales[:k])))
        inexact = rough + float(np.max(solution.input_errors()[:k] / modes.scales[:k]))

        results, early = [], []
        for moment in moments.tolist():
            state = initial
            if moment:
                t = moment * model.unit
                with np.errstate(over="ignore", invalid="ignore"):
                    weights = amplitudes * np.exp(-rates[:k] * t) + components * _growth(
                        rates[:k], t
                    )
                if not np.isfinite(weights).all():
                    raise OverflowError(
                        f"a growing mode is past the range of float64 at t={moment}"
                    )
                vector = rest + np.tensordot(weights, modes.vectors[:k], 1)
                top = np.abs(vector[:, 0]).max() or 1.0
                norm = top * np.sqrt(
                    np.sum(cells.weights * cells.w * cells.values(vector / top) ** 2)
                )
                error = left_out and left_out * np.exp(-max(rates[k], 0) * t)
                error = error and error / max(norm, error)
                if error > tol:
                    early.append((error, moment))
                cores = chain.scale(solution.state(vector / top, STATE_TOL), top)
                state = MPS._approximating(cores, error + inexact)
            results.append(state)

    if early:
        error, moment = max(early)
        warn(f"k={k} is too small for t={moment:g}: the relative error may reach {error:.1g}")
    if inexact > tol:
        warn(f"a coefficient varies too fast to follow: the relative error may reach {inexact:.1g}")
    if bond < chain.UNBOUNDED:
        results = [state.compress(max_bond=bond) for state in results]
        if (lost := max((state.truncation_error for state in results), default=0)) > tol:
            warn(f"with max_bond={bond} the relative error may reach {lost:.1g}")
    return results
