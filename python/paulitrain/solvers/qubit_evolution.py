"""`evolve` for an MPO or a Pauli sum: options in, and judged states out."""

import cmath
import math
from collections.abc import Callable

import numpy as np

from paulitrain._checks import Array, check_positive
from paulitrain._progress import Bar, progress_bar
from paulitrain._runtime import serial_blas, thread_count
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.results.convergence import warn_of_a_miss
from paulitrain.train import chain
from paulitrain.train.base import bound_of, cores_of, from_cores, log2_norm
from paulitrain.train.chain import Cores
from paulitrain.train.dmrg.hamiltonian import Hamiltonian
from paulitrain.train.dmrg.operators import DEFAULT_MAX_BOND, check_state
from paulitrain.train.dmrg.time_steps import Evolution, Frame
from paulitrain.train.limits import check_max_bond
from paulitrain.train.mpo import MPO
from paulitrain.train.mps import MPS

# With a max_bond, rough runs come first, from this tolerance down. One may show that this limit,
# and not the steps, decides the error. It does if it has caused the second share of that.
_FIRST_TOL, _DECIDING_SHARE = 1e-2, 0.25
# Measured: each digit costs the bonds about this factor, and a run three times the time.
_BOND_PER_DIGIT = 1.6
# Two states of norm 1 differ by no more.
_LARGEST_ERROR = 2.0


def _percentages(bar: Bar, span: float) -> Callable[[float], None]:
    bar.reset(total=100)
    covered = 0.0

    def advance(time: float) -> None:
        nonlocal covered
        before, covered = covered, covered + 100 * abs(time) / span
        bar.update(round(covered) - round(before))

    return advance


def _frames(
    hamiltonian: Hamiltonian, start: Cores, times: Array, tol: float, max_bond: int | None, bar: Bar
) -> dict[float, Frame]:
    """The times are distinct and ascending."""
    advance = _percentages(bar, max(times[-1], 0) - min(times[0], 0))
    cores, lost = chain.compress_with_error(start, 0.0, max_bond or chain.UNBOUNDED)
    frames = {0.0: Frame(cores, lost, lost) if lost else Frame(start, 0.0)}
    for way in (times[times < 0][::-1].tolist(), times[times > 0].tolist()):
        if way:
            evolution = Evolution(hamiltonian, way, tol, max_bond, advance)
            frames.update(zip(way, evolution.frames(start), strict=True))
    return {time: frames[time] for time in times.tolist()}


def evolve_state(
    operator: MPO | PauliSum,
    state: MPS,
    times: Array,
    tol: float,
    max_bond: int | None,
    progress: bool | None,
    threads: int | None,
) -> list[MPS]:
    check_state("the state", state, operator)
    tol, count = check_positive("tol", tol), thread_count(threads)
    bond, distinct = None if max_bond is None else check_max_bond(max_bond), np.unique(times)
    with serial_blas(count), progress_bar("evolve", unit="%", shown=progress) as bar:
        hamiltonian = Hamiltonian(operator, count)
        if log2_norm(state) == -math.inf or not len(times):
            return [state] * len(times)
        hamiltonian.check_duration(float(np.abs(times).max()))
        start = chain.normalized(cores_of(state))
        run_tol = max(_FIRST_TOL, tol) if bond and not hamiltonian.prefers_vector else tol
        while True:
            frames = _frames(hamiltonian, start, distinct, run_tol, bond, bar)
            last = max(frames.values(), key=lambda frame: frame.error)
            is_decided = last.limited_loss > max(_DECIDING_SHARE * last.error, tol)
            if bond is None or run_tol == tol or is_decided:
                break
            digits = math.log(bond / max(map(len, last.cores)), _BOND_PER_DIGIT)
            run_tol /= 10 ** max(digits, 1)
            run_tol = tol if run_tol < 10 * tol else run_tol

    round_off = hamiltonian.round_off
    errors = {t: min(frame.error + round_off(t), _LARGEST_ERROR) for t, frame in frames.items()}
    if errors[worst := max(errors, key=errors.__getitem__)] > tol:
        advice = "round-off allows no less. It is about 1e-15 times the energies times the time"
        if frames[worst].limited_loss > round_off(worst):
            advice = f"the state needs a larger max_bond than {bond or DEFAULT_MAX_BOND}"
        warn_of_a_miss("evolve", errors[worst], tol, advice, f" at t={worst:g}")
    operator_error = operator.truncation_error if isinstance(operator, MPO) else 0.0
    unsure_energy = operator_error * (abs(hamiltonian.mean) + hamiltonian.spread)

    def result(time: float) -> MPS:
        error = errors[time] + unsure_energy * abs(time)
        bound = bound_of(state).widened(chain.log2(error) + log2_norm(state))
        cores = chain.scale(frames[time].cores, cmath.exp(-1j * hamiltonian.mean * time))
        return from_cores(MPS, chain.times_exp2(cores, log2_norm(state)), bound)

    return list(map(result, times.tolist()))
