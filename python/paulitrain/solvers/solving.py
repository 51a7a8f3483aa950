"""The `solve` function: options in, one of the methods, and a checked Spectrum out."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from paulitrain._checks import (
    Array,
    check_choice,
    check_int,
    check_positive,
    check_type,
    warn,
)
from paulitrain._runtime import require_memory, serial_blas, thread_count
from paulitrain.methods.elements.adaptivity import MAX_LEVERAGE, Solution
from paulitrain.methods.imaginary_time import stages as imaginary_time
from paulitrain.methods.imaginary_time.refinement import SCHEMES
from paulitrain.methods.imaginary_time.stages import Plan
from paulitrain.methods.sweeps.dmrg import run_sweeps
from paulitrain.problems.scaled import Model
from paulitrain.problems.sturm_liouville import SturmLiouville
from paulitrain.solvers.spectrum import Axis, Spectrum, Stage
from paulitrain.train import chain
from paulitrain.train.base import Limits
from paulitrain.train.chain import Cores
from paulitrain.train.mps import MPS


class _Levels(NamedTuple):
    """A method's result, in the model's units."""

    values: Array
    errors: Array
    states: list[Cores]
    history: list[Stage]
    loss: float = 0.0  # the largest relative error under w from compressing a state


def _check_stages(stages: Any, num_qubits: int) -> list[int]:
    if not np.iterable(stages) or isinstance(stages, str):
        raise TypeError(f"stages must be a sequence of qubit counts, not {stages!r}")
    counts = [check_int("each of stages", stage, 1, num_qubits) for stage in stages]
    if any(a >= b for a, b in itertools.pairwise(counts)):
        raise ValueError(f"stages is {counts}; it must be increasing")
    return counts if counts[-1:] == [num_qubits] else [*counts, num_qubits]


def _per_stage(name: str, value: Any, stages: list[int], check: Callable[[Any], Any]) -> list[Any]:
    values = list(value) if np.iterable(value) else [value] * len(stages)
    if len(values) != len(stages):
        raise ValueError(f"{name} has {len(values)} items for the {len(stages)} stages {stages}")
    return [None if item is None else check(item) for item in values]


def _plan(model: Model, k: int, stages: list[int] | None, max_bond: int, **given: Any) -> Plan:
    n, discrete = model.num_qubits, model.discrete
    may_skip = stages is None and given["steps"] is None and given["scheme"] != "paper"
    stages = stages or imaginary_time.default_stages(n, k)
    if k > 1 << stages[0]:
        raise ValueError(f"stages starts at {stages[0]} qubits, which cannot hold k={k} states")
    order = 2 if given["order"] is None else given["order"]
    scheme = "aligned" if given["scheme"] is None else given["scheme"]
    check_choice("order", order, (1, 2))
    check_choice("scheme", scheme, SCHEMES)
    uniform = discrete.periodic or discrete.ends == ("dirichlet", "dirichlet")
    if not uniform or any(field.constant is None for field in model.fields):
        what = f"the Pauli expansion for method='ite' on {n} qubits"
        require_memory(200 << n, what, "use method='auto', which never visits the whole grid")
    dts = _per_stage("dt", given["dt"], stages, lambda dt: check_positive("dt", dt))
    steps = _per_stage("steps", given["steps"], stages, lambda count: check_int("steps", count, 0))
    return Plan(stages, dts, steps, order, scheme, max_bond, may_skip)


def _by_imaginary_time(
    reference: Solution, k: int, tol: float, plan: Plan, seed: int, threads: int, bar: Any
) -> _Levels:
    """The reference judges the result, and takes no part in it."""
    exact, scales = reference.modes.values[:k], reference.modes.scales[:k]
    bar.total, best = 0, None
    for stage_tol in (tol / 10, tol / 300):
        bar.total += len(plan.stages)
        rng = np.random.default_rng(seed)
        values, block, history = imaginary_time.evolve(
            reference.model, k, stage_tol, plan, rng, threads, bar.update
        )
        errors = np.abs(values - exact) + reference.errors()[:k]
        if best is None or np.max(errors / scales) < np.max(best.errors / scales):
            best = _Levels(values, errors, [chain.member(block, i) for i in range(k)], history)
        # Evolving for longer mends a near miss, but not what the caller has fixed.
        fixed = any(steps is not None for steps in plan.steps) or plan.max_bond < chain.UNBOUNDED
        if fixed or not tol < np.max(errors / scales) < 30 * tol:
            break
    assert best is not None
    return best


def _by_cells(
    solution: Solution, k: int, tol: float, sweep: bool, max_bond: int, bar: Any
) -> _Levels:
    values, errors, history = solution.modes.values, solution.errors(), solution.history
    swept: dict[int, Cores] = {}
    bar.total = 2 * k if sweep else k
    if sweep:
        values, errors, swept, stage = run_sweeps(solution, k, tol, max_bond, bar.update)
        history = [*history, stage]
    states, losses = [], []
    for i, vector in enumerate(solution.modes.vectors[:k]):
        state, loss = (swept[i], 0.0) if i in swept else solution.state(vector)
        states.append(state)
        losses.append(loss)
        bar.update()
    history = [stage._replace(values=stage.values[:k]) for stage in history]
    return _Levels(values[:k], errors[:k], states, history, max(losses))


def _finish_state(solution: Solution, cores: Cores, leverage: float, max_bond: int) -> MPS:
    state = MPS._of(cores)
    if leverage <= MAX_LEVERAGE:
        state = state.compress(tol=chain.ROUND_OFF)
    if max(state.bond_dims, default=1) > max_bond:
        state = state.compress(max_bond=max_bond)
    return state / (state.norm() * solution.sign(state._chain))


def _axis(solution: Solution, k: int) -> Axis:
    discrete, cells = solution.model.discrete, solution.cells
    grid = discrete.grid
    weights = np.sum(cells.values(solution.modes.vectors[:k]) ** 2 * cells.weights, axis=2)
    shares = np.cumsum(weights, axis=1) / weights.sum(axis=1, keepdims=True)
    low, high = np.argmax(shares > 1e-6, axis=1), np.argmax(shares > 1 - 1e-6, axis=1)
    supports = np.column_stack([cells.starts[low], (cells.starts + cells.sizes - 1)[high]])
    even = np.linspace(supports.min(), supports.max(), 1024).astype(np.int64)
    # The mesh crowds where the potential has features, so it supplies the rest of the points.
    nodes = np.union1d(
        np.minimum(even, len(grid) - 1), cells.starts[:: 1 + len(cells.starts) // 1024]
    )
    potential = np.array([grid[nodes], discrete.q_at(nodes) / discrete.w_at(nodes)])
    return Axis(grid, discrete.ghosts(), discrete.periodic, potential, grid[supports])


def _judge(levels: _Levels, cuts: Array, scales: Array, tol: float, method: str) -> bool:
    """Warn of each way in which the tolerance was missed."""
    errors = levels.errors / scales
    worst = int(np.argmax(errors))
    if not errors[worst] <= tol:
        advice = "a coefficient may be noisy or too rough, or tol may be below round-off"
        if method == "ite":
            advice = "give it more steps, a smaller dt or a larger max_bond, or use method='auto'"
        warn(
            f"level {worst} has not converged: its relative error is about {errors[worst]:.1e}, "
            f"over tol={tol:g}; {advice}"
        )
    if levels.loss**2 > max(tol, 1e-20):
        warn("w spans too many orders of magnitude for a train to hold u; shorten the interval")
    lost = min(1.0, cuts.max()) ** 2
    if lost > max(tol, 1e-20):
        warn(f"max_bond costs the states an infidelity of up to {lost:.1e}, over tol={tol:g}")
    return bool(errors[worst] <= tol and max(lost, levels.loss**2) <= tol)


def solve(
    problem: SturmLiouville,
    num_qubits: int,
    k: int = 1,
    *,
    method: str = "auto",
    tol: float | None = None,
    max_bond: int | None = None,
    stages: Sequence[int] | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
    threads: int | None = None,
    dt: float | Sequence[float] | None = None,
    order: int | None = None,
    steps: int | Sequence[int] | None = None,
    scheme: str | None = None,
) -> Spectrum:
    """Find the lowest k eigenpairs of a problem on ``2**num_qubits`` points.

    Parameters
    ----------
    problem : SturmLiouville
    num_qubits : int
        Up to 60. Imaginary time is meant for up to about 24.
    k : int
    method : {"auto", "dmrg", "ite"}
        "dmrg" sweeps over the slope of each state, starting from the multistage states of an
        adaptive mesh. "auto" skips the sweeps where that start is already at round-off. "ite" is
        multistage imaginary time evolution; giving one of its four options selects it.
    tol : float, optional
        The error allowed in each value, relative to the size of its kinetic and potential energy.
        The default is 1e-10, or 1e-5 for "ite". A miss gives a RuntimeWarning and
        ``converged=False``.
    max_bond : int, optional
        Bounds the bonds of the states, and from 20 up those of the propagator. Each state's
        `truncation_error` gives the cost.
    stages : sequence of int, optional
        Increasing qubit counts to pass through; `num_qubits` is always the last. For the other
        methods than "ite", only the first counts: it sets the first mesh.
    seed : int, optional
        For the random starting states.
    progress : bool, optional
        Whether to show a bar. The default is to show it on a terminal.
    threads : int, optional
    dt : float or one per stage, optional
        The step of "ite", in units of ``h**2 / max(p / w)``.
    order : {2, 1}, optional
        Of the Trotter product.
    steps : int or one per stage, optional
        Take this many steps, rather than stopping when the values settle.
    scheme : {"aligned", "paper"}, optional
        See `refine`.

    Examples
    --------
    >>> oscillator = SturmLiouville(q=lambda x: x**2, interval=(-8, 8))
    >>> solve(oscillator, 40, k=3).values.round(12)
    array([1., 3., 5.])
    """
    check_type("problem", problem, SturmLiouville)
    model = Model(problem._on(num_qubits))
    n = model.num_qubits
    k = check_int("k", k, 1, 1 << n)
    check_choice("method", method, ("auto", "dmrg", "ite"))
    options = {"dt": dt, "order": order, "steps": steps, "scheme": scheme}
    for name in (name for name, value in options.items() if value is not None):
        if method == "dmrg":
            raise ValueError(f"{name} is an option of method='ite', not of method='dmrg'")
        method = "ite"
    tol = check_positive("tol", (1e-5 if method == "ite" else 1e-10) if tol is None else tol)
    bond = Limits(None, max_bond, 0.0).max_bond
    counts = None if stages is None else _check_stages(stages, n)
    seed = (
        int(np.random.default_rng().integers(2**63)) if seed is None else check_int("seed", seed, 0)
    )
    workers = thread_count(threads)
    plan = _plan(model, k, counts, bond, **options) if method == "ite" else None

    hidden = None if progress is None else not progress
    with serial_blas(), tqdm(desc=f"solve ({method})", disable=hidden, leave=False) as bar:
        first = min(counts[0], 12) if counts and plan is None else 2
        # Two more levels, so that a pair or triple at the top is seen whole.
        rng = np.random.default_rng(seed)
        solution = Solution(model, min(k + 2, 1 << n), rng, workers, first_level=first)
        if plan is not None:
            levels = _by_imaginary_time(solution, k, tol, plan, seed, workers, bar)
        else:
            levels = _by_cells(solution, k, tol, method == "dmrg" or model.is_rough, bond, bar)
        leverages = list(map(solution.leverage, solution.modes.vectors[:k]))
        pairs = zip(levels.states, leverages, strict=True)
        states = [_finish_state(solution, *pair, bond) for pair in pairs]
        norms = np.array([chain.norm(cores) for cores in levels.states])

    for level in np.flatnonzero(solution.unrepresented()[:k])[:1]:
        warn(
            f"level {level} is too high for {n} qubits: it has under four nodes per wavelength, so "
            "it belongs to the grid and not to the differential equation; use more qubits"
        )
    cuts = np.multiply([state.truncation_error for state in states], leverages)
    converged = _judge(levels, cuts, solution.modes.scales[:k], tol, method)
    # The methods give states of unit mass on the unit interval.
    length = problem.interval[1] - problem.interval[0]
    scales = norms / math.sqrt(length) / math.sqrt(model.w_unit)
    values, errors = levels.values * model.unit, levels.errors * model.unit
    indices, axes = np.arange(k)[:, None], [_axis(solution, k)]
    return Spectrum(values, states, errors, converged, levels.history, indices, axes, scales)
