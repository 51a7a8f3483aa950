"""How long after Ctrl-C each long call returns."""

import os
import signal
import threading
import time

import numpy as np
import scipy.sparse as sp

import paulitrain as pt
from harness import header


def calls():
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((2**13, 2**14)).view(complex)
    yield "decompose, dense", lambda: pt.decompose(dense, threads=1)
    yield "MPO.from_dense", lambda: pt.MPO.from_dense(dense[:2048, :2048])
    banded = sp.diags([rng.standard_normal(2**23 - k) for k in range(5)], range(5), format="csr")
    yield "decompose, sparse", lambda: pt.decompose(banded, threads=1)
    yield "decompose, callables", lambda: pt.decompose(pt.Tridiagonal(np.cos, 1, num_qubits=28))
    yield "coeffs", lambda: pt.decompose(pt.laplacian(29), threads=1).coeffs
    rough = pt.decompose(pt.Tridiagonal(rng.standard_normal(2**21), 1))
    yield "MPO.from_pauli", lambda: pt.MPO.from_pauli(rough)
    problem = pt.SturmLiouville(q=np.square, interval=(-8, 8))
    yield "solve, auto, with trains", lambda: pt.solve(problem, 30, 2000).states
    for method in ("dmrg", "ite"):
        yield f"solve, {method}", lambda m=method: pt.solve(problem, 20, 200, method=m)
    sampled = pt.SturmLiouville(q=rng.standard_normal(2**20), interval=(0, 1))
    yield "solve, samples", lambda: pt.solve(sampled, 20, 8)
    words = [("I" * i + 2 * letter).ljust(60, "I") for i in range(59) for letter in "XYZ"]
    yield (
        "lowest_states",
        lambda: pt.lowest_states(pt.PauliSum.from_list(dict.fromkeys(words, 1)), 8),
    )
    coupled = pt.EllipticProblem(
        q=lambda *x: sum(x) ** 2 + sum(map(np.cosh, x)), box=[(-8, 8)] * 24
    )
    yield "solve, many axes", lambda: pt.solve(coupled, k=10)
    block = pt.EllipticProblem(box=[(-1, 1)] * 3, holes=[[(0, 1)] * 3])
    yield "steady_state", lambda: pt.steady_state(block, 1)
    plate = pt.EllipticProblem(p=lambda x, y: 2 + np.sin(3 * x * y), box=[(-1, 1)] * 2)
    yield "diffuse", lambda: pt.diffuse(plate, lambda x, y: (x < 0.3) * (y < 0.1), 1e-4)
    room = pt.EllipticProblem(box=[(-9, 9)] * 2, holes=[[(3, 4), (-1, 1)]])
    yield "evolve", lambda: pt.evolve(room, lambda x, y: np.exp(4j * x - x * x - y * y), 5)
    grid = problem.grid(30)
    yield "MPS.from_function", lambda: pt.MPS.from_function(lambda x: rng.random(x.shape), grid)


def delay(call, after):
    timer = threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT))
    start = time.perf_counter()
    timer.start()
    try:
        while True:
            call()
    except KeyboardInterrupt:
        return time.perf_counter() - start - after


if __name__ == "__main__":
    header("Seconds from Ctrl-C to KeyboardInterrupt, the worst of three moments")
    for name, call in calls():
        print(f"{name:<24} {max(delay(call, after) for after in (0.3, 1.3, 3.0)):.2f}", flush=True)
