"""Solve, estimate and refine, and check the last mesh against the same one at a lower degree."""

import math
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np

from paulitrain._checks import TINY, Array
from paulitrain._runtime import cached
from paulitrain.equations.discretization import Discretization, Hints, Solved
from paulitrain.equations.equation import Task
from paulitrain.linalg.operators import FADED

# An error under this share of u0 is round-off.
_INITIAL_ROUND_OFF = 1e-12
# The indicators are round-off under this, so no target for them is lower.
_LEAST_TARGET = 3e-15
# A check that is larger by more e-folds than this is simply wrong, and must not overflow.
_MOST_E_FOLDS = 33.5
# An input error over this is one in the rate of decay, so u may not have faded as it seems to.
_UNCERTAIN_RATE = 2
# Round-off is estimated only to a factor of a few. So a faded u with this error may be all noise,
# and the true one any number of times smaller.
_ALL_NOISE = 0.1
# The rest are tuned. The target is this far below the tolerance, so that the check passes at once.
_MARGIN = 0.25
# Effort is a share of the limits on size and time. A solve under the first figure may go further
# than it was asked to. Under the second, nothing is read into how slowly it converges.
_CHEAP, _COSTLY = 0.004, 0.01
# A tolerance is out of reach if, by the rate of two refinements in a row, it would take an effort
# over the first figure, and also over the second times the effort so far.
_LIMITS_ALLOWED, _GROWTH_ALLOWED = 1, 20
# Where convergence speeds up as the mesh grows, it is enough that a refinement gains this factor.
_LEAST_GAIN = 1.5
# A check that is further off than this has broken down, and says no more of how far to refine.
_MOST_EXCESS = 1e3
# Once round-off has taken half the digits and the tolerance too, only cheap meshes are tried. A
# warning is certain, and the remedy lies with the user.
_SPOILT = 1e-8
_MAX_MESHES = 80
# An error is taken for this many times the distance from the solution at a lower degree. At a
# corner that distance is about the error itself, and where u is smooth it is far more.
_SAFETY = 2


D = TypeVar("D", bound=Discretization)


class ErrorEstimate(NamedTuple):
    errors: Array  # for each time
    is_met: Array
    is_from_input: bool  # whether the largest error is one that no mesh mends
    excess: float  # the factor by which the errors that a mesh can mend are too large


def first_target(tol: float) -> float:
    return max(_MARGIN * tol, _LEAST_TARGET)


def of_true_size(errors: Array, is_faded: Array) -> Array:
    """Convert errors that are relative to the computed u, which may itself be nothing but error."""
    is_known = errors < np.where(is_faded, _ALL_NOISE, 1)
    unknown = np.full(len(errors), math.inf)
    return np.asarray(np.divide(errors, 1 - errors, out=unknown, where=is_known))


class MeshSolution(Generic[D]):
    """The solution on one mesh, with its indicators and its errors."""

    def __init__(self, task: Task, discretization: D, hints: Hints) -> None:
        self.task, self.discretization = task, discretization
        self._measured = task.measured  # the numbers of the times at which errors are measured
        self.solved = solved = task.equation.solve(discretization, task.times, hints, task.bar)
        frames, norm = solved.frames, discretization.norm_for(solved)
        self._norms = np.array([norm(frames.vectors[place]) for place in self._measured])
        self._indicators = discretization.indicators(solved, self.snapshots())
        # The relative size of the highest terms, or of the noise if that is more.
        self.indicator = max(
            self._indicators.total, frames.step_error, discretization.least_indicator
        )
        self.least_error = discretization.least_error(solved, self._norms)
        self.effort = discretization.effort(frames)

    def _least_sizes(self, tol: float) -> Array:
        return self.task.equation.least_sizes(self.solved.frames.noise[self._measured], tol)

    def snapshots(self) -> Array:
        """Return the vectors that the mesh has to resolve: those between times, and the frames."""
        frames = self.solved.frames
        sizes = np.maximum(self._norms, self._least_sizes(self.discretization.accuracy)) + TINY
        return np.array([*frames.snapshots, *(frames.vectors[self._measured] / sizes[:, None])])

    def _relative(self, distances: Array | list[float]) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.minimum(distances / np.maximum(self._norms, TINY), 1 / TINY))

    @cached
    def _lower_degree(self) -> tuple[Solved, Array]:
        """The measured frames at a lower degree, and the relative errors that they show."""
        task, solved, fine = self.task, self.solved, self.discretization
        if fine.is_exact and not task.equation.checks_steps:
            return solved, np.zeros(len(self._measured))
        coarse = fine.coarsened(solved.hints)
        check = task.equation.solve(coarse, task.times[self._measured], solved.hints, task.bar)
        # Take its vectors to the scale of the frames.
        logs = check.frames.log_scales - solved.frames.log_scales[self._measured]
        check.frames.vectors[:] *= np.exp(np.minimum(logs, _MOST_E_FOLDS))[:, None]
        errors = self._relative(fine.distances(solved, coarse, check))
        if (level := solved.small_level) and abs((check.small_level or 0) - level) > abs(level) / 2:
            # The two meshes disagree on a level near zero. If it is zero, u is not unique, and the
            # distance does not show that where the source has no part in its mode.
            errors += 1
        return check, _SAFETY * fine.check_safety * errors

    def refuse_if_unsolvable(self, is_first: bool) -> None:
        self.task.equation.check_solution(
            self.discretization, self.solved, lambda: self._lower_degree[0], self.task.tol, is_first
        )

    def _allowed_errors(self) -> Array:
        """Return `tol` for each measured time, or more where u has faded far under u0."""
        tol, log_scales = self.task.tol, self.solved.frames.log_scales[self._measured]
        share_of_initial = max(FADED * tol, min(tol, _INITIAL_ROUND_OFF))
        with np.errstate(all="ignore"):
            e_folds = np.log(self.solved.initial_norm) - np.log(self._norms) - log_scales
            return np.asarray(np.fmax(tol, share_of_initial * np.exp(e_folds)))

    def _mesh_budgets(self, allowed: Array, from_input: Array) -> Array:
        """Return the errors that a finer mesh should get under.

        A faded u is followed to `tol` too, as far as its noise lets a mesh help.
        """
        tol = self.task.tol
        noise_limits = tol * np.maximum(self._least_sizes(tol) / (self._norms + TINY), 1)
        goals = np.minimum(allowed, noise_limits)
        # The input takes its part first. If that misses the goal, the mesh need only match it.
        return np.where(from_input < goals, np.maximum(goals - from_input, goals / 10), from_input)

    @cached
    def estimate(self) -> ErrorEstimate:
        places, allowed = self._measured, self._allowed_errors()
        _, from_mesh = self._lower_degree
        mendable = from_mesh + self.discretization.operator.shortfall
        mendable += self._relative(self.solved.frames.noise[places])
        from_input = self.discretization.input_errors(self.solved, self._norms)
        errors = mendable + from_input
        is_met, worst = (errors <= allowed) & (from_input < _UNCERTAIN_RATE), np.argmax(errors)
        errors = of_true_size(errors, is_faded=allowed > self.task.tol)
        return ErrorEstimate(
            self.task.between_measured(errors),
            ~self.task.between_measured(~is_met),
            bool(from_input[worst] > mendable[worst]),
            float(np.max(mendable / self._mesh_budgets(allowed, from_input))),
        )

    def refined(self, target: float) -> "MeshSolution[D] | None":
        """Solve on the next mesh, unless none would fit or be any better."""
        discretization, hints = self.discretization, self.solved.hints
        allowed_in_step = max(discretization.accuracy, self._indicators.total / 2)
        # If the steps in time cut off too many energies, even the same mesh is worth another solve.
        may_repeat = bool(hints.band) and self.solved.frames.step_error > allowed_in_step
        if hints.band and may_repeat:
            hints = hints._replace(band=hints.band.more_patient())
        try:
            finer = discretization.refined(self._indicators, target, hints, may_repeat)
            return MeshSolution(self.task, cast(D, finer), hints) if finer else None
        except MemoryError:
            if discretization.may_stop_for_memory:
                return None
            raise

    def is_too_slow(self, last: "MeshSolution[D]", target: float) -> bool:
        """Whether the gain since the last mesh puts the target out of reach."""
        if self.effort < _COSTLY or self.indicator <= target:
            return False
        keeps_kinks = not (self.task.equation.smooths or self.discretization.is_smooth)
        if not (keeps_kinks or self.discretization.is_rough):
            return self.indicator > last.indicator / _LEAST_GAIN
        # The error falls as a power of the effort.
        growth = max(math.log(self.effort / last.effort), 0.1)
        rate = math.log(max(last.indicator, TINY) / self.indicator) / growth
        log_growth_allowed = math.log(max(_LIMITS_ALLOWED / self.effort, _GROWTH_ALLOWED))
        return rate * log_growth_allowed < math.log(self.indicator / target)


def solve_adaptively(task: Task, first: D) -> MeshSolution[D]:
    """Refine until the indicators reach a target, which is lowered while the check fails."""
    prepared, hints = task.equation.prepare(first, task)
    solution = MeshSolution(task, cast(D, prepared), hints)
    solution.refuse_if_unsolvable(is_first=True)
    target, last_excess, slow_meshes = (
        first_target(max(task.tol, solution.least_error)),
        math.inf,
        0,
    )
    is_spoilt = solution.least_error > max(task.tol, _SPOILT)
    for _ in range(_MAX_MESHES):
        next_target = min(target, first.cheap_target) if solution.effort < _CHEAP else target
        if solution.indicator <= next_target:
            excess = solution.estimate.excess
            if not excess > 1:
                break  # the check has passed
            if excess >= last_excess / 2 or target == _LEAST_TARGET or is_spoilt:
                break  # a lower target did not help, or cannot
            reached = min(target, solution.indicator or target)
            target = next_target = max(reached / min(excess, _MOST_EXCESS) / 2, _LEAST_TARGET)
            last_excess = excess
        is_over = slow_meshes == 2 or (is_spoilt and solution.effort > _COSTLY)
        if is_over or (finer := solution.refined(next_target)) is None:
            break
        slow_meshes = slow_meshes + 1 if finer.is_too_slow(solution, target) else 0
        solution = finer
    solution.refuse_if_unsolvable(is_first=False)
    return solution
