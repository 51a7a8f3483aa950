"""Radau IIA collocation with adaptive steps, for an operator and loads that depend on time.

The equation is ``d/dt (mass u + offset) = rate * (force - stiffness u)``, with a rate of 1 for
diffusion and i for waves. The whole solution is u plus a lifting function, which has the boundary
values. The offset is the mass times that, so its derivative is never needed.

Within a step, u is the polynomial through its values at the stages. Its highest Legendre terms give
the error.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import legendre

from paulitrain._checks import EPSILON, TINY, Array
from paulitrain._progress import Bar
from paulitrain.linalg.gmres import Iterated, gmres
from paulitrain.linalg.operators import FADED, Frames, LinearMap, norm, room_for_frames

# All of these are tuned. A step has a stage for each digit and this many more, within the bounds.
_MORE_STAGES, _STAGE_COUNTS = 2, (6, 12)
# A step's error may be this share of the accuracy, and need not be under the second figure.
_STEP_SHARE, _LEAST_ERROR = 0.3, 200 * EPSILON
# The stages are iterated in up to so many runs, before and after factoring anew, of so many steps.
# Round-off may leave the last figure, which is no failure.
_RUNS, _ITERATIONS, _UNSOLVED = (2, 4), 20, 1e-11
# After a jump, diffusion is singular in time. But each step damps the modes that it cannot follow
# by a factor of 50 or more, as the equation would. So the first few need not follow them, if the
# next frame is the second count of steps away.
_DAMPING_STEPS, _STEPS_TO_A_FRAME = 8, 32
# A time is off by about this share of itself, which counts within a very short pulse.
_TIME_ROUND_OFF = 2 * EPSILON
# The mesh has to resolve u between the frames too. So many random sums of its states show it that.
_SNAPSHOTS = 2
# Round-off can hide how small an error is, so after so many good steps a longer one is just tried.
_PATIENCE = 16
# The way from an edge starts with steps as long as the last, but with no more of them than this.
_MOST_FIRST_STEPS = 32
# Steps are of a few lengths that are used again and again, and so are their preconditioners.
_KEPT_SOLVERS = 2


class Stages(NamedTuple):
    """The equation at the times of a step's stages. Arrays have a row for each."""

    stiffness: LinearMap
    forces: Array
    offsets: Array
    lifted: LinearMap  # adds the lifting function to u


class TimedOperator(Protocol):
    def mass(self, rows: Array) -> Array: ...

    def stages(self, times: Array) -> Stages: ...

    def rough_solver(self, shifts: Array) -> LinearMap:
        """Roughly invert the stiffness at time 0 less a shift times the mass, for each row."""

    def factored_solver(self, shifts: Array, time: float) -> LinearMap | None:
        """Return the like, exactly and for the stiffness at that time, if that can be afforded."""

    def norm(self, lifted: Array) -> float: ...


class StepRules(NamedTuple):
    rate: complex
    accuracy: float
    # Steps end at these times. They ascend, and include 0 and the first and last of all times.
    edges: Array
    # No step is shortened past both of these: a length, and a share of the way between two edges.
    short_enough: float
    least_share: float
    is_check: bool
    peak: float  # the largest norm of u, as far as it is known
    # The most radians or e-folds by which a mode that outlasts a time can turn or grow in it.
    lasting_phase: Callable[[float], float]
    origin: float = 0.0  # an energy that is taken off the stiffness, if nothing drives u


class _Tableau(NamedTuple):
    nodes: Array  # in (0, 1]
    inverse: Array  # of the Runge-Kutta matrix
    # That is from_modes @ diag(values) @ to_modes. Values with a positive imaginary part are first.
    values: Array
    to_modes: Array
    from_modes: Array
    to_series: Array  # from values at the nodes to Legendre coefficients


@functools.cache
def _tableau(count: int) -> _Tableau:
    """`count` is even, so that the values are conjugate pairs."""
    points = np.sort(legendre.legroots(np.append(np.zeros(count - 1), [-1, 1])).real)
    points[-1] = 1
    to_series = np.linalg.inv(legendre.legvander(points, count - 1))
    matrix = legendre.legvander(points, count) @ legendre.legint(to_series, lbnd=-1) / 2
    values, vectors = np.linalg.eig(inverse := np.linalg.inv(matrix))
    upper = values.imag > 0
    values = np.append(values[upper], values[upper].conj())
    vectors = np.hstack([vectors[:, upper], vectors[:, upper].conj()])
    return _Tableau((points + 1) / 2, inverse, values, np.linalg.inv(vectors), vectors, to_series)


class _Step(NamedTuple):
    series: Array  # of the lifted u, in Legendre's polynomials over the step
    load: Array  # mass u + offset, at its end
    size: float  # the norm of u there
    # These errors are norms too: within the step, at its end, and from the iteration.
    inner_error: float
    end_error: float
    unsolved: float
    jitter: float  # from the rounding of the stages' times
    is_solved: bool


class _Stepper:
    def __init__(self, operator: TimedOperator, rules: StepRules, is_real: bool) -> None:
        self._operator, self._rules, self._is_real = operator, rules, is_real
        self.allowed = max(_STEP_SHARE * rules.accuracy, _LEAST_ERROR)
        count = np.clip(_MORE_STAGES - math.log10(self.allowed), *_STAGE_COUNTS)
        self.stage_count = 2 * int(count // 2) + (2 if rules.is_check else 0)
        self._tableau = _tableau(self.stage_count)
        self._solvers: dict[float, LinearMap] = {}  # by the length of the step, the newest last
        self._needs_factors = False
        self.solves = 0

    def _shifts(self, length: float) -> Array:
        """Real stages need only one of each conjugate pair."""
        values = self._tableau.values[: self.stage_count // 2 if self._is_real else None]
        return np.asarray(self._rules.origin - values / (length * self._rules.rate))

    def _preconditioner(self, start: float, length: float) -> LinearMap:
        operator, shifts = self._operator, self._shifts(length)
        solver = self._solvers.pop(length, None)
        while len(self._solvers) >= _KEPT_SOLVERS:
            del self._solvers[next(iter(self._solvers))]  # the oldest
        if solver is None and self._needs_factors:
            solver = operator.factored_solver(shifts, start + length / 2)
        solve = self._solvers[length] = solver or operator.rough_solver(shifts)
        to_modes, from_modes = (
            self._tableau.to_modes[: len(shifts)],
            self._tableau.from_modes[:, : len(shifts)],
        )

        def precondition(flat: Array) -> Array:
            rows = from_modes @ solve(to_modes @ flat.reshape(self.stage_count, -1))
            return np.ravel(2 * rows.real if self._is_real else rows)

        return precondition

    def _solved(
        self, stages: Stages, load: Array, start: float, length: float, tol: float
    ) -> Iterated:
        """Return u at the stages. If the iteration is too slow, it factors anew."""
        derivative = self._tableau.inverse / (length * self._rules.rate)
        coupling = derivative - self._rules.origin * np.eye(self.stage_count)
        right_sides = stages.forces + derivative @ (load - stages.offsets)

        def apply(flat: Array) -> Array:
            rows = flat.reshape(right_sides.shape)
            return np.ravel(stages.stiffness(rows) + coupling @ self._operator.mass(rows))

        def measure(flat: Array) -> float:
            """The plain norm of the unknowns would overstate their round-off."""
            size = norm(flat) or 1.0
            rows = flat.reshape(right_sides.shape) / size
            return size * math.sqrt(abs(np.vdot(rows, self._operator.mass(rows))))

        def iterated(runs: int) -> Iterated:
            found = gmres(
                apply,
                self._preconditioner(start, length),
                right_sides.ravel(),
                tol,
                _ITERATIONS,
                runs,
                measure,
            )
            self.solves += (found.products + 2) * self.stage_count
            return found

        found = iterated(_RUNS[0])
        if found.error <= max(tol, _UNSOLVED):
            return found
        self._solvers, self._needs_factors = {}, True
        return iterated(_RUNS[1])

    def __call__(self, load: Array, start: float, length: float, tol: float) -> _Step:
        """`tol` is for the iteration."""
        operator, tableau = self._operator, self._tableau
        stages = operator.stages(start + length * tableau.nodes)
        found = self._solved(stages, load, start, length, tol)
        rows = found.solution.reshape(self.stage_count, -1)
        lifted = stages.lifted(rows)
        series, size = tableau.to_series @ lifted, operator.norm(lifted[-1])
        # Terms go in pairs, since a symmetric function lacks every other one. Their fall from one
        # pair to the next is continued: by one pair, and for the end to twice the degree.
        norms = [operator.norm(row) for row in series[-4:]]
        below, top = math.hypot(*norms[:2]), math.hypot(*norms[2:])
        # The mean square of Legendre's polynomial of degree n is about 1 / 2 n.
        fall = min(top / (below + TINY), 1.0)
        return _Step(
            series,
            load=operator.mass(rows[-1:])[0] + stages.offsets[-1],
            size=size,
            inner_error=top * fall / math.sqrt(2 * self.stage_count),
            end_error=top * fall ** (self.stage_count / 2),
            unsolved=found.error * size,
            jitter=_TIME_ROUND_OFF * abs(start / length) * operator.norm(series[1]),
            is_solved=found.error <= max(self.allowed, _UNSOLVED),
        )


class _March:
    """Collects the frames, on the way from time 0 in one direction and then in the other."""

    def __init__(
        self, operator: TimedOperator, rules: StepRules, times: Array, is_real: bool, bar: Bar
    ) -> None:
        self._stepper, self._rules, self._times = _Stepper(operator, rules, is_real), rules, times
        self._span, self._bar, self._covered = rules.edges[-1] - rules.edges[0], bar, 0.0
        self._smooths, self._rng = rules.rate == 1, np.random.default_rng(0)
        self._frames: dict[int, Array] = {}
        self._noise, self._snapshots = np.zeros(len(times)), np.zeros((_SNAPSHOTS, 1))
        self._peak, self._worst_step = rules.peak, 0.0

    def run(self, load: Array, edges: Array) -> None:
        # At the end of the last step: the load, the norm of u, and its error.
        self._load, self._size, self._carried = load, 0.0, 0.0
        self._next_length = math.inf
        for start, stop in itertools.pairwise(edges.tolist()):
            self._cross(start, stop)

    def _cross(self, start: float, stop: float) -> None:
        """Go from one edge to the next in `count` equal steps. That doubles or halves as needed."""
        rules, stepper, whole = self._rules, self._stepper, stop - start
        shares = (self._times - start) / whole  # of the way, at which the frames lie
        first_count = np.clip(abs(whole) / self._next_length, 1, _MOST_FIRST_STEPS)
        count, done = 1 << math.ceil(math.log2(first_count)), 0
        while done < count:
            length, early, late = whole / count, done / count, (done + 1) / count
            tol = max(stepper.allowed * abs(length) / self._span, _LEAST_ERROR)
            step = stepper(self._load, start + whole * early, length, tol)
            (due,) = np.nonzero((early < shares) & (shares <= late))
            to_next_frame = shares[shares > early].min(initial=1.0)
            error = step.end_error if self._smooths and not len(due) else step.inner_error
            size = max(step.size, FADED * self._peak, TINY)
            is_good = step.is_solved and error <= stepper.allowed * size + step.jitter
            if is_good:
                self._accept(step, length, min(error, step.end_error))
            elif step.is_solved and self._damps(done, length, to_next_frame * whole):
                self._accept(step, length, 0.0)
            elif (
                abs(length) <= rules.short_enough and 1 / count <= rules.least_share * to_next_frame
            ):
                self._accept(step, length, error)
                self._worst_step = max(self._worst_step, (error + step.unsolved) / size)
            else:
                count, done = 2 * count, 2 * done
                continue
            for place in due.tolist():
                self._frames[place] = legendre.legval(
                    2 * (shares[place] - early) * count - 1, step.series
                )
                self._noise[place] = self._carried + step.inner_error
            done += 1
            is_easy = error * 2**stepper.stage_count < stepper.allowed * size
            may_double = is_easy or (is_good and done % _PATIENCE == 0)
            longer = 2 * abs(length) if may_double else abs(length)
            self._next_length = longer if count > 1 else math.inf  # one step shows no limit
            if may_double and done % 2 == 0:
                count, done = count // 2, done // 2

    def _damps(self, done: int, length: float, time: float) -> bool:
        """Whether a step's error is gone by a frame, which comes that time after the last edge."""
        if not self._smooths or done >= _DAMPING_STEPS:
            return False
        return time / length >= max(_STEPS_TO_A_FRAME, self._rules.lasting_phase(time))

    def _accept(self, step: _Step, length: float, error: float) -> None:
        if not math.isfinite(step.size):
            raise OverflowError("u grows past the range of float64 before the last time")
        share = abs(length) / self._span
        # Errors of different steps have unrelated signs. Those of diffusion fade as u does.
        fading = min(step.size / (self._size + TINY), 1.0) if self._smooths else 1.0
        self._carried = math.hypot(fading * self._carried, error, step.unsolved, step.jitter)
        self._load, self._size, self._peak = step.load, step.size, max(self._peak, step.size)
        weights = self._rng.choice([-1, 1], _SNAPSHOTS) * math.sqrt(share)
        self._snapshots = self._snapshots + np.outer(weights, step.series.sum(axis=0))
        self._bar.update(int(100 * (self._covered + share)) - int(100 * self._covered))
        self._covered += share

    def frames(self, at_zero: Callable[[], Array]) -> Frames:
        times, rules, peak = self._times, self._rules, self._peak or 1.0
        vectors = np.array([self._frames[i] if t else at_zero() for i, t in enumerate(times)])
        vectors /= peak
        if rules.origin:
            vectors *= np.exp(-rules.rate * rules.origin * times)[:, None]
        return Frames(
            vectors,
            log_scales=np.full(len(times), math.log(peak)),
            noise=self._noise / peak,
            snapshots=list(self._snapshots / peak),
            steps=self._stepper.solves,
            step_error=self._worst_step,
        )


def collocate(
    operator: TimedOperator,
    load: Array,
    at_zero: Callable[[], Array],
    times: Array,
    rules: StepRules,
    bar: Bar,
) -> Frames:
    """Return the lifted u at these times, over the largest norm that it has on the way.

    `load` is mass u + offset at time 0, and `at_zero` gives the frame there if one is wanted.
    """
    room_for_frames(len(times), len(load), load.itemsize)
    bar.reset(total=100)
    march = _March(operator, rules, times, load.dtype.kind != "c", bar)
    march.run(load, rules.edges[rules.edges <= 0][::-1])
    march.run(load, rules.edges[rules.edges >= 0])
    return march.frames(at_zero)
