"""The paper's method: many states, a widely varying p / w, and two axes.

examples/paper times the ground state alone.
"""

import numpy as np

import paulitrain as pt
from harness import header, measure, report, run_parts
from problems import PROBLEMS
from references import error, infidelity, reference_levels, stencil_values


def timed(problem, num_qubits, k):
    run = measure(lambda: pt.solve(problem, num_qubits, k, method="ite"), 1)
    assert run.result.converged
    return run


def many_states(n=20, k=32):
    potentials = {"Laplacian": 0, "50 x^2": lambda x: 50 * x**2}
    # The references come last, so that their memory is not counted.
    runs = [timed(pt.SturmLiouville(q=q, interval=(-1, 1)), n, k) for q in potentials.values()]
    for (name, q), run in zip(potentials.items(), runs, strict=True):
        values, vectors = reference_levels(q, n, k)
        relative = np.abs(run.result.values / values - 1).max()
        worst = max(map(infidelity, run.result.states, vectors))
        report(f"{name}, {k} states", run, relative, f"infidelity {worst:.1e}")


def contrasts(n=14, k=10):
    for name in ("legendre", "klotter"):
        definition = PROBLEMS[name][0]
        run = timed(pt.SturmLiouville(**definition), n, k)
        relative = error(run.result.values, stencil_values(n, k, **definition))
        report(f"{name}, {n} qubits, {k} states", run, relative, "against sparse shift-invert")


def plane(n=10, k=4):
    """The paper's anharmonic oscillator, with a term that couples its axes."""

    def q(x, y):
        return 0.5 * x**2 + x**4 + 5 * y**2 + 5 * y**4 + 2 * x * y

    problem = pt.EllipticProblem(p=3.80998, q=q, box=[(-1, 1)] * 2)
    run = timed(problem, n, k)
    relative = error(run.result.values, pt.solve(problem, n, k).values)
    report(f"coupled oscillator, {n} + {n} qubits, {k} states", run, relative, "against elements")


if __name__ == "__main__":
    header("Multistage imaginary time")
    run_parts(many_states, contrasts, plane)
