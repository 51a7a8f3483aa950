"""Plane waves, whose Krylov spaces are invariant but for round-off."""

import numpy as np
import pytest

import paulitrain as pt
from oracles import assert_close


@pytest.mark.parametrize("n", [11, 14, 16])
@pytest.mark.parametrize("second", [0, 0.5])
def test_plane_waves_on_a_given_grid(n, second):
    ring = pt.SturmLiouville(interval=(0, 2 * np.pi), boundary="periodic")
    x, h = np.asarray(ring.grid(n)), ring.grid(n).h
    (u,) = pt.evolve(ring, lambda x: np.exp(1j * x) + second * np.exp(2j * x), 2, num_qubits=n)
    waves = [np.exp(1j * k * x - 2j * (2 * np.sin(k * h / 2) / h) ** 2) for k in (1, 2)]
    assert_close(u(x), waves[0] + second * waves[1], 1e-12)
