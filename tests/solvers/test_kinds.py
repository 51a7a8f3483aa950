"""Chosen levels, Bloch ends, complex q, a w that vanishes, and the methods that refuse them."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy import inf, pi

import paulitrain as pt
from oracles import assert_close, laplacian_levels, pencil, rngs

BOX = pt.SturmLiouville(interval=(0, pi))
CUBIC = {"q": lambda x: 1j * x**3, "interval": (-10, 10)}
MIXED_LAYER = {"w": lambda x: 2.0 * (abs(x) < 0.25), "interval": (-1, 1)}


def stencil(n, phase=None, q=0, **definition):
    """The dense pencil, with a phase on a ring and with a q that may be complex."""
    ring = {} if phase is None else {"boundary": "periodic"}
    x, stiffness, w = pencil(n, **definition | ring)
    stiffness = stiffness + np.diag(np.broadcast_to(q(x) if callable(q) else q, x.shape) + 0j)
    stiffness[[0, -1], [-1, 0]] *= np.exp([-1j * (phase or 0), 1j * (phase or 0)])
    return stiffness, np.diag(w)


def test_level_ten_thousand():
    spectrum = pt.solve(BOX, first=10_000)
    x = np.linspace(0, pi, 77)
    assert spectrum.indices.tolist() == [[10_000]]
    assert spectrum.values[0] == pytest.approx(10_001**2, rel=1e-14)
    assert_close(spectrum.eigenfunction(0)(x), np.sqrt(2 / pi) * np.sin(10_001 * x), 1e-10)


@pytest.mark.filterwarnings("ignore:level .* is too high")
@given(rngs, st.sampled_from([4, 9, 12, 30]), st.sampled_from(["auto", "auto", "dmrg"]))
def test_first_and_near(rng, n, method):
    exact, k = laplacian_levels(n, min(2**n, 300), pi), int(rng.integers(1, 4))
    first = int(rng.integers(min(2**n - k + 1, 250 if method == "auto" else 8)))
    assert pt.solve(BOX, n, k, first=first, method=method).values == pytest.approx(
        exact[first : first + k], rel=1e-12
    )
    near = rng.uniform(-0.1, 1.2 if n == 4 else 0.9) * exact[-1]
    chosen, spectrum = np.sort(np.argsort(np.abs(exact - near))[:k]), pt.solve(BOX, n, k, near=near)
    assert spectrum.indices[:, 0].tolist() == chosen.tolist()
    assert spectrum.values == pytest.approx(exact[chosen], rel=1e-12)


@pytest.mark.parametrize("offset", [0, 0.25, 0.5, -1.3])
@pytest.mark.parametrize("ratio", [1, 50])
def test_a_transmon_against_the_charge_basis(offset, ratio):
    charges = np.arange(-40, 41)
    matrix = np.diag(4.0 * (charges - offset) ** 2) - ratio / 2 * (
        np.eye(81, k=1) + np.eye(81, k=-1)
    )
    values, vectors = scipy.linalg.eigh(matrix)
    ends = pt.Bloch(-2 * pi * offset)
    problem = pt.SturmLiouville(
        p=4, q=lambda x: -ratio * np.cos(x), interval=(-pi, pi), boundary=ends
    )
    spectrum = pt.solve(problem, k=3)
    assert_close(spectrum.values, values[:3], 1e-11)
    charge = vectors[:, :3].T * (charges - offset) @ vectors[:, :3]
    assert_close(np.abs(spectrum.matrix_elements(-1j, derivative=1)), np.abs(charge), 1e-10)
    for order in (0, 1):
        left, right = spectrum.eigenfunction(1, derivative=order)([-pi, pi])
        assert right == pytest.approx(np.exp(1j * ends.phase) * left, abs=1e-11)


@pytest.mark.filterwarnings("ignore:level .* is too high")
@given(rngs, st.integers(2, 6), st.booleans(), st.booleans())
def test_complex_stencils_against_dense_diagonalisation(rng, n, is_bloch, is_lossy):
    q = 50 * rng.standard_normal(2**n) + is_lossy * 40j * rng.standard_normal(2**n)
    phase, k = rng.uniform(-4, 4) if is_bloch else None, int(rng.integers(1, 5))
    definition = {"p": lambda x: 1 + x, "q": q, "w": np.exp, "interval": (0, 1)}
    problem = pt.SturmLiouville(**definition, boundary=pt.Bloch(phase) if is_bloch else "dirichlet")
    stiffness, mass = stencil(n, phase, **definition)
    spectrum = pt.solve(problem, n, k)
    assert_close(spectrum.values, np.sort_complex(scipy.linalg.eigvals(stiffness, mass))[:k], 1e-9)
    for value, state in zip(spectrum.values, spectrum.states, strict=True):
        assert_close((stiffness - value * mass) @ state.to_dense(), 0, 1e-8)
    roots = np.sqrt(np.diag(mass))
    assert_close(
        pt.decompose(problem.discretize(n)).to_matrix(), stiffness / np.outer(roots, roots), 1e-10
    )


def test_bloch_states_as_trains():
    spectrum = pt.solve(pt.SturmLiouville(interval=(0, 1), boundary=pt.Bloch(1.0)), 30, 2)
    nodes = np.random.default_rng(0).integers(2**30, size=20)
    for state, wavenumber in zip(spectrum.states, [1, 1 - 2 * pi], strict=True):
        assert_close(state.at(nodes) * 2**15, np.exp(1j * wavenumber * nodes / 2**30), 1e-12)
        assert max(state.bond_dims) == 1


@pytest.mark.parametrize("interval", [(-10, 10), (-inf, inf)])
def test_the_imaginary_cubic_oscillator(interval):
    problem = pt.SturmLiouville(**CUBIC | {"interval": interval})
    # From Bender and Boettcher's table.
    assert_close(pt.solve(problem, k=2).values, [1.156267072, 4.109228753], 1e-9)
    assert_close(pt.solve(problem, near=8 + 1j).values, [7.562273855], 1e-9)


def test_no_level_is_skipped_however_far_from_the_real_axis():
    """The lowest lie in the two halves, at imaginary parts of 2000 and -2000."""
    definition = {"q": lambda x: 2000j * np.sign(x) * (abs(x) > 0.05), "interval": (-2, 2)}
    exact = scipy.linalg.eigvals(stencil(7, **definition)[0])
    exact = exact[np.lexsort((exact.imag, exact.real.round(6)))][:4]
    assert abs(exact[0].imag) > 1000
    assert_close(pt.solve(pt.SturmLiouville(**definition), 7, 4).values, exact, 1e-8)


def test_double_levels_of_a_lossy_ring():
    spectrum = pt.solve(pt.SturmLiouville(q=2j, interval=(0, 2 * pi), boundary="periodic"), k=5)
    assert_close(spectrum.values, np.array([0, 1, 1, 4, 4]) + 2j, 1e-12)
    assert abs(np.linalg.det(spectrum.matrix_elements())) > 1e-3


def test_a_lossy_slab_against_its_dispersion_relation():
    core, cladding = 12 + 0.5j, 2 + 0.01j
    slab = pt.SturmLiouville(
        q=lambda x: -np.where(abs(x) < 1, core, cladding), interval=(-inf, inf)
    )
    spectrum = pt.solve(slab, k=2)
    for level, value in enumerate(spectrum.values):

        def mismatch(value, level=level):
            inside, outside = np.sqrt(core + value), np.sqrt(-value - cladding)
            return inside * np.tan(inside - level * pi / 2) - outside

        assert value == pytest.approx(
            scipy.optimize.newton(mismatch, value + 0.01, tol=1e-14), 1e-13
        )


def test_an_ill_conditioned_level_is_reported():
    with pytest.warns(RuntimeWarning, match="magnifies round-off"):
        assert not pt.solve(pt.SturmLiouville(**CUBIC), near=51.4).converged


def test_a_mixed_layer():
    k = scipy.optimize.brentq(lambda k: k * np.tan(k / 4) - 4 / 3, 1, 3, xtol=1e-15)
    spectrum = pt.solve(pt.SturmLiouville(**MIXED_LAYER), k=40)
    assert spectrum.values[0] == pytest.approx(k * k / 2, rel=1e-13)
    assert spectrum.values[0] == pytest.approx(2.39507915429, abs=1e-11)
    assert_close(spectrum.matrix_elements(), np.eye(40), 1e-11)
    assert np.diff(spectrum.eigenfunction(0)([0.3, 0.6, 0.9]), 2) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("n", [7, 11])
@pytest.mark.parametrize(
    "w", [lambda x: np.maximum(x - 0.2, 0), lambda x: np.exp(-900 * x * x)], ids=range(2)
)
def test_weights_that_fade_out(n, w):
    definition = {"q": lambda x: 3 * x - 1, "w": w, "interval": (-1, 1)}
    _, stiffness, weights = pencil(n, **definition)
    matrices = scipy.sparse.diags(weights), 2, scipy.sparse.csc_matrix(stiffness)
    inverses = scipy.sparse.linalg.eigsh(*matrices, v0=np.ones(2**n))[0]
    assert pt.solve(pt.SturmLiouville(**definition), n, 2).values == pytest.approx(
        1 / inverses[::-1], 1e-8
    )


@pytest.mark.parametrize(
    ("definition", "options", "message"),
    [
        ({"w": lambda x: x - 0.5}, {}, "w is -.* at x = .* must not be negative.*both signs"),
        ({"w": 0}, {}, "w is 0 everywhere"),
        ({"w": lambda x: 0 * x}, {}, "w is zero at all but 0 nodes"),
        (MIXED_LAYER, {"num_qubits": 3, "k": 3}, "all but 2 nodes"),
        (MIXED_LAYER | {"q": -100}, {}, "no lower bound"),
        ({}, {"first": 2, "near": 3}, "only one of them"),
        ({}, {"first": 15, "k": 2, "num_qubits": 4}, "first is 15"),
        ({}, {"near": np.nan}, "near is nan"),
        ({}, {"near": 1e40}, "memory"),
        ({}, {"near": 3, "method": "ite", "num_qubits": 8}, "cannot take first or near"),
        ({"boundary": (pt.Bloch(1), "neumann")}, {}, "both ends or neither"),
        ({"w": 1j}, {}, "only q may be complex"),
    ],
    ids=range(12),
)
def test_bad_requests(definition, options, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        pt.solve(pt.SturmLiouville(**{"interval": (0, 1)} | definition), **options)


@pytest.mark.parametrize(
    ("definition", "feature"),
    [
        (CUBIC, "a complex q"),
        (MIXED_LAYER, "a w that vanishes"),
        ({"interval": (0, 1), "boundary": pt.Bloch(1)}, "Bloch ends"),
    ],
    ids=range(3),
)
def test_the_other_methods_say_what_they_cannot_take(definition, feature):
    problem = pt.SturmLiouville(**definition)
    for method in ("ite", "dmrg"):
        with pytest.raises(ValueError, match=f"method='{method}' cannot take {feature}"):
            pt.solve(problem, 20, method=method)
    if "Bloch" not in feature:
        with pytest.raises(ValueError, match=f"diffuse cannot take {feature}"):
            pt.diffuse(problem, 1.0, [1.0], num_qubits=20)


def test_discretize_refuses_a_w_that_vanishes_at_once():
    with pytest.raises(ValueError, match="discretize divides by it"):
        pt.SturmLiouville(**MIXED_LAYER).discretize(40)


def test_a_narrow_complex_band_is_ordered_by_real_part():
    definition = {"q": lambda x: (15000 + 1000j) * np.cos(10 * pi * x), "interval": (0, 1)}
    definition["boundary"] = "neumann"
    exact = np.sort(scipy.linalg.eigvals(*stencil(7, **definition)))[:2]
    assert_close(pt.solve(pt.SturmLiouville(**definition), 7, 2).values, exact, 1e-9)


def test_a_loss_that_grows_along_a_half_line():
    ramp = pt.SturmLiouville(q=lambda x: 1j * x, interval=(0, inf))
    assert_close(pt.solve(ramp).values, -scipy.special.ai_zeros(1)[0] * np.exp(1j * pi / 3), 1e-12)
    cladding = pt.SturmLiouville(q=lambda x: 20j * (abs(x) > 1), interval=(-inf, inf))
    for problem in (ramp, cladding):
        with pytest.raises(ValueError, match="cut the interval yourself and give near"):
            pt.solve(problem, k=2)


@pytest.mark.parametrize("phase", [3.14159265, 2e-8])
def test_bands_that_nearly_touch(phase):
    spectrum = pt.solve(pt.SturmLiouville(interval=(0, 1), boundary=pt.Bloch(phase)), k=4)
    assert_close(spectrum.values, np.sort((phase + 2 * pi * np.arange(-3, 3)) ** 2)[:4], 1e-12)
