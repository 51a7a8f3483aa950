"""The discrete Fourier transform of a train, against NumPy's and against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import assert_close, contract, random_cores, relative, rngs

UNIT = pt.SturmLiouville(interval=(0, 1))


@given(rngs, st.integers(1, 12), st.booleans(), st.booleans())
def test_a_random_state(rng, n, is_complex, inverse):
    cores = random_cores(rng, n, 4, is_complex)
    exact = (np.fft.ifft if inverse else np.fft.fft)(contract(cores), norm="ortho")
    assert relative(pt.fourier(pt.MPS(cores), inverse=inverse).to_dense(), exact) < 1e-12


@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-10, 0])
@pytest.mark.parametrize(
    "f", [np.ones_like, lambda x: np.exp(900j * x * x), lambda x: 1.0 * (x > 0.3), np.sqrt]
)
def test_the_tolerance_is_met_and_reported(f, tol):
    state = pt.MPS(pt.MPS.from_function(f, UNIT.grid(16)).cores)
    found = pt.fourier(state, tol=tol)
    error = relative(found.to_dense(), np.fft.fft(state.to_dense(), norm="ortho"))
    assert error <= found.truncation_error <= max(1.001 * tol, 1e-13)


@pytest.mark.parametrize("n", [40, 100])
def test_a_plane_wave_on_a_huge_grid(n):
    k = 2**n - 123_456_789_012
    turns = [k * 2**bit % 2**n / 2**n for bit in reversed(range(n))]
    wave = pt.MPS([np.exp([[[0], [2j * np.pi * turn]]]) / np.sqrt(2) for turn in turns])
    found = pt.fourier(wave)
    assert_close(found.at([k, k - 1, 0]), [1, 0, 0], 1e-12)
    assert max(found.bond_dims) == 1
    assert (pt.fourier(found, inverse=True) - wave).norm() < 2e-12


def test_zero_and_bad_input():
    assert pt.fourier(0 * pt.MPS.from_dense(np.ones(8))).norm() == 0
    with pytest.raises(TypeError, match="state"):
        pt.fourier(np.ones(8))
    with pytest.raises(ValueError, match="tol"):
        pt.fourier(pt.MPS.from_dense(np.ones(8)), tol=-1)
