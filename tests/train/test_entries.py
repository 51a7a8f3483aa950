"""Functions of a state's entries, random samples and entropies, against dense vectors."""

import warnings

import numpy as np
import pytest
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import assert_close, contract, random_cores, relative, rngs
from paulitrain.train.base import cores_of
from paulitrain.train.leverage import drawn_by_leverage

UNIT = pt.SturmLiouville(interval=(0, 1))
NODES = np.random.default_rng(0).integers(2**40, size=2000)
FORMULAS = {
    "numbers": lambda u, v: 2j - (1 + u) * 3 - 0.5,
    "NumPy numbers": lambda u, v: np.float64(2) * u + np.int64(1) - np.float32(2) / (v * v + 9),
    "parts": lambda u, v: u.real - 2 * v.imag + np.conj(u),
    "quotient": lambda u, v: u / (v + 3),
    "powers": lambda u, v: u**2 + v**3 + (u + 2) ** -0.5 + 2**v + (u + 2) ** v + u**0,
    "abs": lambda u, v: abs(u),
    "ufuncs": lambda u, v: np.exp(u) * np.hypot(u.real, v.real + 2),
}


def loaded(f, n=40, **options):
    return pt.MPS.from_function(f, UNIT.grid(n), **options)


@pytest.mark.parametrize("name", FORMULAS)
@given(rngs, st.integers(1, 7), st.booleans())
def test_small_states(name, rng, n, is_complex):
    u, v = (pt.MPS(random_cores(rng, n, 3, is_complex)) for _ in range(2))
    u, v = u / u.norm(), v / v.norm()
    found = FORMULAS[name](u, v)
    assert type(found) is pt.MPS
    assert relative(found.to_dense(), FORMULAS[name](u.to_dense(), v.to_dense())) < 1e-11


@pytest.mark.parametrize(
    "formula",
    [np.divide, np.maximum, lambda u, v: abs(u), lambda u, v: u**3, lambda u, v: np.exp(9j * u)],
)
def test_a_huge_grid(formula):
    u, v = loaded(lambda x: np.cos(7 * x)), loaded(lambda x: 0.2 + x * x)
    found = formula(u, v)
    error = relative(found.at(NODES), formula(u.at(NODES), v.at(NODES)))
    assert error < 3 * found.truncation_error < 1e-10


def test_a_million_periods():
    found = np.exp(loaded(lambda x: np.sin(2e6 * np.pi * x)))
    assert found.sum() / 2**40 == pytest.approx(scipy.special.i0(1), rel=1e-10)


def test_a_narrow_feature_is_kept():
    u = loaded(lambda x: x + np.exp(-(((x - 0.3) / 1e-9) ** 2)), points=[0.3])
    peak = int(0.3 * 2**40) + np.arange(-3000, 3000, 100)
    assert_close(np.exp(u).at(peak), np.exp(u.at(peak)), 1e-6)


def test_a_single_entry_of_a_long_chain_is_kept():
    """It has a quarter of the squared norm of the sum."""
    n, index = 70, 3**44
    spike = pt.MPS([np.eye(2)[index >> bit & 1].reshape(1, 2, 1) for bit in reversed(range(n))])
    found = np.sqrt(2.0**68 * spike + 1.0)
    assert found.at(index) == pytest.approx(2.0**34, rel=1e-9)


def test_points_drawn_by_leverage_give_a_mean():
    u = loaded(lambda x: 1 + 1e4 * np.exp(-(((x - 0.3) / 1e-8) ** 2)), points=[0.3])
    points = drawn_by_leverage([cores_of(u)], 20_000, np.random.default_rng(0))
    values = u.at(points.bits @ 2 ** np.arange(40)[::-1])
    assert points.root_mean_square(values) == pytest.approx(u.norm() / 2**20, rel=0.05)


def test_the_error_of_an_operand_is_carried():
    exact, rough = (loaded(lambda x: 1 / (1 + 30 * x), 22, tol=tol) for tol in (1e-13, 1e-4))
    found = np.exp(5 * rough)
    error = relative(found.to_dense(), np.exp(5 * exact.to_dense()))
    assert 1e-6 < error / 2 < found.truncation_error < 5 * error


@pytest.mark.parametrize("n", [6, 22])
def test_a_divisor_that_passes_through_zero(n):
    u = loaded(lambda x: np.cos(7 * x), n)
    for divide in (lambda: 1 / u, lambda: (u + 2) / u, lambda: u**-2, lambda: np.reciprocal(u)):
        with pytest.warns(RuntimeWarning, match="passes through zero"):
            divide()


def test_a_divisor_that_is_zero():
    tails = loaded(lambda x: np.exp(-400 * (x - 0.5) ** 2))
    for u in (pt.MPS.from_dense([1, 0, 2, 3]), tails, 0 * tails):
        with pytest.raises(ZeroDivisionError, match="divisor"):
            1 / u
    signs = pt.MPS.from_dense([1, 1, 1, -1, -1, -1, 1, -1])
    assert_close((1 / signs).to_dense(), signs.to_dense(), 1e-14)


def test_what_cannot_be_trusted_is_said():
    with pytest.raises(ValueError, match="log gives nan for the entry -"):
        np.log(loaded(lambda x: np.cos(7 * x)))
    with pytest.warns(RuntimeWarning, match="magnifies"):
        np.log(loaded(lambda x: np.exp(-400 * (x - 0.5) ** 2)))


@pytest.mark.slow
def test_too_many_kinks_give_a_warning():
    with pytest.warns(RuntimeWarning, match="not resolved"):
        found = abs(loaded(lambda x: np.sin(2e6 * np.pi * x)))
    assert found.truncation_error > 1e-4


def test_other_operands():
    u = pt.MPS.from_dense([1, 2, 3, 4])
    with pytest.raises(ValueError, match="2 and 3 qubits"):
        u / pt.MPS.from_dense(np.ones(8))
    for other in (np.ones(4), "2", pt.MPO.from_dense(np.eye(4))):
        with pytest.raises(TypeError):
            np.power(u, other)
        with pytest.raises(TypeError):
            u + other
    assert np.float64(1) != u
    assert_close(np.not_equal(u, u + 1).to_dense(), np.ones(4), 1e-14)
    function = pt.steady_state(UNIT, 1.0, num_qubits=2)
    for found in (function / u, np.divide(function, u)):
        assert type(found) is pt.MPS
        assert_close(found.to_dense(), function.to_dense() / [1, 2, 3, 4], 1e-13)


@pytest.mark.parametrize("is_complex", [False, True])
def test_samples_follow_the_squares(is_complex):
    cores = random_cores(np.random.default_rng(3), 5, 3, is_complex)
    chances, count = np.abs(contract(cores)) ** 2, 50_000
    drawn = pt.MPS(cores).sample(count, seed=1)
    counts = np.bincount(drawn, minlength=32)
    assert scipy.stats.chisquare(counts, count * chances / chances.sum()).pvalue > 1e-3
    assert np.array_equal(drawn, pt.MPS(cores).sample(count, seed=1))
    assert not np.array_equal(drawn, pt.MPS(cores).sample(count))


def test_samples_of_a_long_cat_state():
    zeros, ones = (pt.MPS([np.eye(2)[bit].reshape(1, 2, 1) * 1e5] * 100) for bit in (0, 1))
    cat = zeros + ones
    assert set(cat.sample(50, seed=0)) == {0, 2**100 - 1}
    assert_close(cat.entropies(), np.log(2), 1e-13)
    assert cat.sample(0).shape == (0,)


@given(rngs, st.integers(1, 8), st.booleans())
def test_entropies(rng, n, is_complex):
    cores = random_cores(rng, n, 4, is_complex)
    splits = (contract(cores).reshape(2**bond, -1) for bond in range(1, n))
    exact = [scipy.stats.entropy(np.linalg.svd(m, compute_uv=False) ** 2) for m in splits]
    assert_close(pt.MPS(cores).entropies(), exact, 1e-12)


def test_a_zero_state_has_no_distribution():
    zero = pt.MPS.from_dense(np.zeros(4))
    for call in (zero.entropies, lambda: zero.sample(1)):
        with pytest.raises(ValueError, match="zero"):
            call()


@given(rngs, st.integers(1, 14), st.sampled_from([1.0, 1e-40, 1e25]))
def test_many_entries_at_once(rng, n, scale):
    """The core then joins sites, which must neither overflow nor underflow."""
    cores = random_cores(rng, n, 4)
    scaled = [core * (scale if 2 * site < n else 1 / scale) for site, core in enumerate(cores)]
    indices = rng.integers(2**n, size=20_000)
    assert relative(pt.MPS(scaled).at(indices) / scale ** (n % 2), contract(cores)[indices]) < 1e-13


@pytest.mark.parametrize("ufunc", [np.maximum, np.heaviside])
def test_a_narrow_feature_that_the_function_makes(ufunc):
    u, top = loaded(lambda x: np.sin(5 * x)) - (1 - 1e-10), int(np.pi / 10 * 2**40)
    nodes = top + np.arange(-40, 41) * 2**17
    exact = ufunc(u.at(nodes), 0)
    with warnings.catch_warnings():
        # The operand's round-off is 1e-5 of that peak.
        warnings.filterwarnings("ignore", ".*magnifies")
        assert relative(ufunc(u, 0).at(nodes), exact) < 1e-3


@pytest.mark.parametrize("steps", [10, 40])
def test_jumps_are_placed_to_the_node(steps):
    u = steps * loaded(lambda x: x, 21)
    assert_close(np.floor(u).to_dense(), np.floor(u.to_dense()), 1e-6)


def test_a_narrow_resonance():
    u, nodes = loaded(lambda x: x) - (0.3 - 1e-6j), int(0.3 * 2**40) + np.arange(-9, 9) * 2**19
    assert relative((1 / u).at(nodes), 1 / u.at(nodes)) < 1e-7


@pytest.mark.parametrize("n", [8, 30])
def test_a_complex_result_of_a_real_state(n):
    u, nodes = loaded(lambda x: x - 0.4, n), np.arange(8) * 2 ** (n - 3)
    assert_close(np.sqrt(u, dtype=complex).at(nodes), np.sqrt(u.at(nodes) + 0j), 1e-9)
