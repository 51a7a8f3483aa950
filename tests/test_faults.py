"""Interrupts, Python threads and forks. bench/interrupts.py measures how soon Ctrl-C is heard."""

import _thread
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import paulitrain as pt
from oracles import normal
from paulitrain import _core
from paulitrain.pauli.pauli_sum import segments_of


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_kernel_part_way(threads):
    (segment,) = segments_of(pt.decompose(pt.laplacian(27)).commuting_groups()[-1])

    def is_cut_short():
        out = np.zeros(segment.num_terms)

        def interrupt_once_started():
            while not out[0]:
                pass
            _thread.interrupt_main()

        watcher = threading.Thread(target=interrupt_once_started)
        with pytest.raises(KeyboardInterrupt):  # noqa: PT012
            watcher.start()
            _core.write_terms(segment, 0, "c", out, threads)
            watcher.join()
        # Python raises the interrupt after a kernel that never polls too, but that one finishes.
        return out[-1] == 0

    # A fast machine may finish between two polls, though not every time.
    assert any(is_cut_short() for _ in range(20))
    assert len(pt.decompose(pt.laplacian(10)).coeffs) == 1024


@pytest.mark.parametrize(
    "endless",
    [
        lambda: pt.coefficient(pt.Tridiagonal(np.cos, 1, num_qubits=60), "Z" * 60),
        lambda: pt.MPS(
            [np.ones((1, 2, 800)), *[np.ones((800, 2, 800))] * 14, np.ones((800, 2, 1))]
        ).at(np.zeros(10**6, int)),
        lambda: pt.evolve(
            pt.MPO.from_terms([(2 * a, (i, i + 1), 1) for a in "XYZ" for i in range(59)], 60),
            pt.MPS([np.eye(2)[i % 2].reshape(1, 2, 1) for i in range(60)]),
            10.0,
        ),
        lambda: pt.solve(pt.SturmLiouville(interval=(0, 1)), 24, stages=[24], steps=10**15),
        lambda: pt.evolve(
            pt.EllipticProblem(q=lambda x, y: (x * y) ** 2, box=[(-9, 9)] * 2),
            lambda x, y: np.exp(-((x - 2) ** 2) - y * y),
            1e4,
        ),
    ],
)
def test_ctrl_c_stops_a_call_that_would_take_minutes(endless):
    threading.Timer(0.7, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        endless()
    assert pt.solve(pt.SturmLiouville(interval=(0, np.pi)), 30).values[0] == pytest.approx(1)


def test_a_large_factorisation():
    matrix = normal(np.random.default_rng(0), (340, 340))
    state = pt.MPS.from_dense(np.pad(matrix, (0, 172)).ravel()).compress()
    assert state.norm() == pytest.approx(np.linalg.norm(matrix))
    assert state.bond_dims[8] == 340


def work(seed):
    matrix = normal(np.random.default_rng(seed), (256, 256), True)
    problem = pt.SturmLiouville(q=lambda x: seed * x, p=np.exp, interval=(0, 1))
    return pt.decompose(matrix, threads=2).coeffs.tobytes(), pt.solve(problem, 16).values.tobytes()


def test_several_python_threads():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(6))) == list(map(work, range(6)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_after_openmp():
    script = """
import multiprocessing, numpy as np, paulitrain as pt
def work():
    terms = pt.decompose(np.random.default_rng(0).random((512, 512)), threads=2)
    return terms.one_norm(), pt.solve(pt.SturmLiouville(interval=(0, 1)), 12).values[0]
first = work()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(work).get(120) == first
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
