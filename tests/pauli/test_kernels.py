"""The kernels at every SIMD level and thread count."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import paulitrain as pt
from oracles import assert_close, normal
from paulitrain import _core

LEVELS = ["baseline", "avx2", "avx512"]


@pytest.mark.parametrize("threads", [1, 2, 64])
@pytest.mark.parametrize("bits", [*range(19), 21])
def test_walsh_transform(bits, threads):
    values = np.random.default_rng(bits).integers(-9, 9, 2**bits).astype(float)
    expected = values
    for step in [7] * (bits // 7) + [bits % 7]:
        expected = (expected.reshape(-1, 2**step) @ scipy.linalg.hadamard(2**step, float)).T
    plane = values.copy()
    assert _core.walsh(plane, threads) == (np.abs(values).sum(), np.abs(values).max())
    assert_close(plane, expected.ravel(), 0)


def test_walsh_transform_with_two_strided_passes():
    plane = np.zeros(2**25)
    j = 0b1011001110001011010011101
    plane[j] = 1.0
    _core.walsh(plane, 2)
    z = np.random.default_rng(0).integers(0, 2**25, 1000).tolist()
    assert plane[z].tolist() == [(-1) ** (j & k).bit_count() for k in z]


def operators():
    rng = np.random.default_rng(0)
    dense = normal(rng, (1024, 1024), True)
    bands = [normal(rng, size) for size in (2**17, 2**17 - 1, 2**17 - 1)]
    return {
        "dense": dense,
        "hermitian": dense + dense.conj().T,
        "gaps": np.kron(np.diag([1.0, 1, 2, 2]), dense.real[:256, :256].round()),
        "tridiagonal": pt.Tridiagonal(*bands),
        "long": pt.Tridiagonal(normal(rng, 2**20, True), 0),
        "sparse": sp.diags(bands, [0, 1, -1], format="csr"),
    }


@pytest.mark.parametrize("name", ["dense", "hermitian", "gaps", "tridiagonal", "long", "sparse"])
def test_results_are_bitwise_equal_for_any_thread_count(name):
    operator = operators()[name]
    one, *others = (pt.decompose(operator, threads=threads) for threads in (1, 2, 64))
    for other in others:
        for field in ("coeffs", "x", "z"):
            assert getattr(one, field).tobytes() == getattr(other, field).tobytes()


def run_at(level, *arguments):
    environment = {**os.environ, "PAULITRAIN_SIMD": level, "PAULITRAIN_EXAMPLES": "8"}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("level", LEVELS[: LEVELS.index(_core.simd_level)])
def test_narrower_simd_levels(level):
    check = "from paulitrain import _core; print(_core.simd_level)"
    assert run_at(level, "-c", check).stdout.strip() == level
    names = ["kernels", "matrices", "theorems", "tridiagonal"]
    files = [str(Path(__file__).with_name(f"test_{name}.py")) for name in names]
    run = run_at(level, "-m", "pytest", "-qx", "-pno:cacheprovider", "-knot simd_level", *files)
    assert run.returncode == 0, run.stdout


def test_an_unknown_simd_level_is_named():
    assert "PAULITRAIN_SIMD is 'sse'" in run_at("sse", "-c", "import paulitrain").stderr
