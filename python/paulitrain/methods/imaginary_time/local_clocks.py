"""Imaginary time in which each node keeps its own clock, for a p / w that varies.

On one clock, the step suits the fastest nodes and the slowest need as many times more steps as
they are slower. The powers that would span those have bonds of over a hundred. But a state of value
lambda is also at rest under

    m du/dt = -(K - lambda w) u

for any positive m, where K is the stiffness. With m the diagonal of K, all nodes are equally fast.
Let A = (K - shift w) / m. Holding the rest of the right side fixed for a time T gives

    u(T) = u - (the integral of exp(-t A) up to T) (K - lambda w) u / m

The integral is a sum of Trotter steps. It acts on a residual, so its errors slow the evolution but
do not move its end, and it can be cut far more than a propagator can.
"""

import math

import numpy as np

from paulitrain.methods.imaginary_time.blocks import product
from paulitrain.methods.imaginary_time.evolution import RitzBlock, rayleigh_ritz
from paulitrain.methods.imaginary_time.splitting import Splitting
from paulitrain.methods.imaginary_time.stage_problem import StageProblem
from paulitrain.train import chain
from paulitrain.train.chain import Cores
from paulitrain.train.functions import BEST_FIT

# A's eigenvalues reach 4, and a longer step would overshoot their modes.
MAX_DT = 0.25

# The rest are tuned on Legendre's and Klotter's equations, and on exponentials and jumps in p and w.

# The share by which cuts in the integral may change a correction. At 0.5, runs can diverge.
_SLACK = 0.1
# A run is not lengthened once a power has this bond, since the next squaring would take seconds.
_MAX_BOND = 48
# However small a residual is, it keeps three digits.
_LOOSEST_CUT = 1e-3
# Runs usually settle within five, or from a random start within forty.
_MAX_RUNS = 100


def _integral(splitting: Splitting, dt: float, order: int, time: float) -> tuple[Cores, int]:
    """Of exp(-t A) up to about this time, by the trapezoidal rule. It comes with its steps."""
    problem, steps = splitting.problem, 1

    def integral_tol() -> float:
        # All of a Frobenius error may lie on one node. In a long run it also turns smooth errors
        # into rough ones, which have more energy.
        return _SLACK / math.sqrt(problem.size * max(steps * dt, 1))

    def power_tol() -> float:
        repeats = time / (steps * dt)
        tol = min(integral_tol(), _SLACK / repeats / math.sqrt(problem.size))
        return max(tol, chain.ROUND_OFF)

    power = splitting.step(dt, order, power_tol(), _MAX_BOND)
    power = chain.scale(power, math.exp(-dt * problem.least_potential))
    identity = chain.diagonal(chain.constant(problem.num_qubits))
    total = chain.scale(chain.add(identity, power), dt / 2)
    while True:
        later = product(power, total, integral_tol(), _MAX_BOND)
        total = chain.compress(chain.add(total, later), integral_tol(), _MAX_BOND)
        steps *= 2
        is_too_wide = steps * dt >= 1 and max(map(len, power)) >= _MAX_BOND
        if steps * dt >= time or is_too_wide:
            return total, steps
        power = product(power, power, power_tol(), _MAX_BOND)


class LocalClocks:
    """The evolution of one stage, in runs of about `time`. That and `dt` are in a node's units."""

    def __init__(
        self, problem: StageProblem, start: RitzBlock, dt: float, order: int, time: float
    ) -> None:
        self._problem = problem
        # One mean spacing below the lowest value, so that no mode grows.
        self._shift = start.values[0] - np.ptp(start.values) / len(start.values)
        clocked = problem.on_local_clocks(self._shift)
        splitting = Splitting(clocked)
        self._operator = splitting.operator(BEST_FIT)
        weights, _ = chain.from_vector(problem.masses / clocked.masses, BEST_FIT)
        self._weights = chain.diagonal(weights)
        self._integral, self._steps = _integral(splitting, dt, order, time)
        self._time = self._steps * dt

    def _run(self, ritz: RitzBlock, truncation: float, max_bond: int) -> Cores:
        # The integral magnifies an error in the residual by up to the time.
        block, cut = ritz.cores, max(truncation / self._time, BEST_FIT)
        scaled = chain.mix(block, np.diag(self._shift - ritz.values))
        residual = chain.add(
            chain.multiply_truncated(self._operator, block, cut),
            product(self._weights, scaled, cut),
        )
        share = chain.norm(residual) / chain.norm(block)
        cut = cut / max(share, cut / _LOOSEST_CUT)
        change = product(self._integral, chain.compress(residual, cut), cut)
        return chain.compress(chain.add(block, chain.scale(change, -1)), truncation, max_bond)

    def settle(
        self, ritz: RitzBlock, k: int, tol: float, truncation: float, max_bond: int
    ) -> tuple[RitzBlock, int]:
        """Run until that lowers no value by over `tol`. Returns the states, and the steps."""
        bond, taken = min(chain.UNBOUNDED, max_bond * len(ritz.values)), 0
        for _ in range(_MAX_RUNS):
            before = ritz
            ritz = rayleigh_ritz(self._problem, self._run(before, truncation, bond), k)
            taken += self._steps
            if ritz.fall_since(before.values, k) <= tol:
                break
        return ritz, taken
