"""Signs, symmetry and errors of states, their derivatives, and matrix elements."""

import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy import inf, pi

import paulitrain as pt
from oracles import assert_close, exact_levels, rngs

X = np.linspace(-7, 7, 281)
OSCILLATOR = pt.SturmLiouville(q=np.square, interval=(-inf, inf))
HYDROGEN = pt.SturmLiouville(q=lambda r: -2 / r, interval=(0, inf))


def hermite(n, x):
    """With a positive first lobe."""
    norm = np.sqrt(2.0**n * scipy.special.factorial(n) * np.sqrt(pi))
    return scipy.special.eval_hermite(n, -x) * np.exp(-x * x / 2) / norm


@pytest.mark.parametrize(("n", "method"), [(None, "auto"), (9, "auto"), (30, "auto"), (20, "dmrg")])
@pytest.mark.parametrize("centre", [0.0, 0.3])
def test_a_symmetric_double_well_has_even_and_odd_states(n, method, centre):
    def q(x):
        return (x - centre) ** 4 - 20 * (x - centre) ** 2

    spectrum = pt.solve(
        pt.SturmLiouville(q=q, interval=(centre - 8, centre + 8)), n, 3, method=method
    )
    for i in range(3):
        u = spectrum.eigenfunction(i)(centre + X)
        assert_close(u[::-1], (-1) ** i * u, 1e-11)
        assert u[np.argmax(np.abs(u) > 0.01)] > 0
    assert spectrum.state_errors.max() < 1e-7


def test_symmetry_on_the_whole_line_and_on_a_ring():
    line = pt.solve(pt.SturmLiouville(q=lambda x: x**4 - 20 * x * x, interval=(-inf, inf)), first=1)
    assert_close(line.eigenfunction(0)(X), -line.eigenfunction(0)(-X), 1e-11)
    ring = pt.solve(pt.SturmLiouville(interval=(-pi, pi), boundary="periodic"), k=3)
    heights = sorted(abs(ring.eigenfunction(i)(0.0)) for i in (1, 2))
    assert_close(heights, [0, pi**-0.5], 1e-12)


def test_without_symmetry_the_doubt_shows():
    mixed = pt.solve(pt.SturmLiouville(q=lambda x: x**4 - 20 * x * x, interval=(-8, 9)), 30)
    assert mixed.state_errors[0] > 0.1
    # A tilt that floats can see decides it.
    tilted = pt.SturmLiouville(q=lambda x: x**4 - 20 * x * x + 1e-9 * x, interval=(-8, 8))
    spectrum = pt.solve(tilted, 30)
    assert abs(spectrum.eigenfunction(0)(np.sqrt(10))) < spectrum.state_errors[0] < 1e-3


@pytest.mark.parametrize(("n", "method"), [(None, "auto"), (9, "auto"), (18, "dmrg"), (7, "ite")])
@pytest.mark.parametrize(("depth", "tilt"), [(7, 0.1), (7, 0.15), (20, 0.1)])
def test_the_first_lobe_is_positive_however_small(n, method, depth, tilt):
    problem = pt.SturmLiouville(q=lambda x: x**4 - depth * x * x + tilt * x, interval=(-6, 6))
    spectrum = pt.solve(problem, n, 2, method=method, tol=1e-3)
    # Level 1 lives in the right well, past its one zero.
    assert spectrum.eigenfunction(1)(np.sqrt(depth / 2)) < -0.5
    assert spectrum.eigenfunction(0)(-np.sqrt(depth / 2)) > 0.5


@given(rngs, st.sampled_from([6, 9]))
def test_signs_and_state_errors_against_dense_diagonalisation(rng, n):
    definition = {"q": 300 * rng.standard_normal(2**n), "interval": (0, 1), "boundary": "neumann"}
    first = int(rng.integers(4))
    spectrum = pt.solve(pt.SturmLiouville(**definition), n, 3, first=first)
    vectors = exact_levels(n, first + 3, **definition)[1][:, first:]
    for state, vector, error in zip(spectrum.states, vectors.T, spectrum.state_errors, strict=True):
        assert np.linalg.norm(state.to_dense() - vector * np.sign(vector[0])) < 10 * error + 1e-10


@pytest.mark.parametrize("n", [None, 30])
@pytest.mark.parametrize("constant", [1e8, 1e14, -1e14])
def test_a_large_constant_in_q(n, constant):
    spectrum = pt.solve(pt.SturmLiouville(q=lambda x: x * x + constant, interval=(-8, 8)), n, 3)
    assert spectrum.converged
    assert_close(spectrum.values - constant, [1, 3, 5], abs(constant) * 3e-16)
    noise = abs(constant) * np.finfo(np.longdouble).eps
    for i in range(3):
        error = np.abs(spectrum.eigenfunction(i)(X) - hermite(i, X)).max()
        assert error < min(10 * spectrum.state_errors[i], noise + 1e-11)


def test_a_large_constant_beside_a_weight_or_in_plain_doubles():
    weighted = {"w": lambda x: 1 + x, "interval": (0, 1)}
    plain = pt.solve(pt.SturmLiouville(**weighted))
    raised = pt.solve(pt.SturmLiouville(q=lambda x: 1e12 * (1 + x), **weighted))
    assert raised.eigenfunction(0)(0.3) == pytest.approx(plain.eigenfunction(0)(0.3), rel=1e-5)
    spectrum = pt.solve(pt.SturmLiouville(q=lambda x: float(x) ** 2 + 1e14, interval=(-8, 8)))
    error = np.abs(spectrum.eigenfunction(0)(X) - hermite(0, X)).max()
    assert error < 3 * spectrum.state_errors[0] < 3e-3


def test_the_oscillators_derivatives_and_matrix_elements():
    k = 20
    spectrum, lower = pt.solve(OSCILLATOR, k=k), -np.diag(np.sqrt(np.arange(1, k + 2) / 2), 1)
    x, d = lower + lower.T, lower - lower.T
    functions = np.array([hermite(n, X) for n in range(k + 2)])
    for order, matrix in [(1, d), (2, d @ d)]:
        found = [spectrum.eigenfunction(i, derivative=order)(X) for i in range(k)]
        assert_close(found, (matrix.T @ functions)[:k], 1e-11)
        assert_close(spectrum.matrix_elements(derivative=order), matrix[:k, :k], 1e-11)
    assert_close(spectrum.matrix_elements(), np.eye(k), 1e-13)
    assert_close(spectrum.matrix_elements(np.square), (x @ x)[:k, :k], 1e-11)
    assert_close(
        spectrum.matrix_elements(lambda x: 1j * x, derivative=1), 1j * (x @ d)[:k, :k], 1e-11
    )
    assert spectrum.matrix_elements(lambda x: np.exp(3 * x))[0, 0] == pytest.approx(
        np.exp(2.25), 1e-11
    )
    assert spectrum.matrix_elements(lambda x: x > 1)[0, 0] == pytest.approx(
        scipy.special.erfc(1) / 2, 1e-11
    )


def test_hydrogens_derivatives_and_matrix_elements():
    spectrum, n = pt.solve(HYDROGEN, k=10), np.arange(1.0, 11)
    for power, exact in [
        (1, 1.5 * n**2),
        (2, n**2 * (5 * n**2 + 1) / 2),
        (-1, n**-2),
        (-2, 2 / n**3),
    ]:
        found = spectrum.matrix_elements(lambda r, power=power: r**power)
        assert found.diagonal() == pytest.approx(exact, rel=1e-11)
    assert spectrum.matrix_elements(abs)[0, 1] == pytest.approx(-32 * np.sqrt(2) / 81, rel=1e-11)
    assert spectrum.matrix_elements(derivative=2).diagonal() == pytest.approx(-(n**-2), rel=1e-11)
    r = np.append(0, np.geomspace(1e-15, 30, 200))
    for order, exact in [(1, 2 * (1 - r) * np.exp(-r)), (2, 2 * (r - 2) * np.exp(-r))]:
        assert_close(spectrum.eigenfunction(0, derivative=order)(r), exact, 1e-11)
    slopes = [spectrum.eigenfunction(i, derivative=1)(0.0) for i in range(10)]
    assert slopes == pytest.approx(2 * n**-1.5, rel=1e-11)
    with pytest.warns(RuntimeWarning, match="diverge"):
        spectrum.matrix_elements(lambda r: r**-3.0)


def test_integrals_reach_into_the_gap_at_a_singular_end():
    flat = pt.solve(pt.SturmLiouville(q=lambda r: -0.25 / r**2 - 2 / r, interval=(0, inf)))
    # u is 4 sqrt(r) exp(-2 r).
    assert flat.matrix_elements(lambda r: r**-1.5)[0, 0] == pytest.approx(8 * np.sqrt(pi), rel=1e-9)
    with pytest.warns(RuntimeWarning, match="diverge"):
        flat.matrix_elements(lambda r: r**-2.0)


@pytest.mark.parametrize(
    ("n", "options"),
    [(9, {}), (14, {}), (9, {"method": "ite"}), (30, {"method": "dmrg"}), (30, {"max_bond": 9})],
    ids=range(5),
)
def test_derivatives_and_sums_on_a_given_grid(n, options):
    """With p = w = exp(2 x), u is exp(-x) times a sine."""
    weight = {"p": lambda x: np.exp(2 * x), "w": lambda x: np.exp(2 * x)}
    spectrum = pt.solve(pt.SturmLiouville(**weight, interval=(0, pi)), n, 2, **options)
    x, tol = np.linspace(0, pi, 9), max(300 / 4**n, 1e-7)
    for order in (1, 2):
        exact = np.sqrt(2 / pi) * ((2j - 1) ** order * np.exp((2j - 1) * x)).imag
        assert_close(
            spectrum.eigenfunction(1, derivative=order)(x), exact, tol * 2 ** (n / 3 * (order - 1))
        )
    assert_close(spectrum.matrix_elements(), np.eye(2), 1e-9)
    assert_close(spectrum.matrix_elements(derivative=1), [[-1, -8 / 3 / pi], [8 / 3 / pi, -1]], tol)
    if n < 20:
        nodes = np.asarray(spectrum.grid)
        u = np.array([spectrum.eigenfunction(i)(nodes) for i in range(2)])
        sums = spectrum.grid.h * (u * np.exp(2 * nodes) * np.cos(nodes)) @ u.T
        for f in (np.cos, np.cos(nodes), pt.MPS.from_dense(np.cos(nodes))):
            assert_close(spectrum.matrix_elements(f), sums, 1e-12)


def test_a_separable_problems_derivatives_and_matrix_elements():
    plane = pt.solve_separable([OSCILLATOR, pt.SturmLiouville(interval=(0, pi))], k=3)
    assert plane.indices.tolist() == [[0, 0], [1, 0], [0, 1]]
    exact = hermite(0, 0.4) * np.sqrt(2 / pi) * np.cos(1)
    assert plane.eigenfunction(0, derivative=(0, 1))(0.4, 1.0) == pytest.approx(exact)
    assert_close(plane.matrix_elements([np.square, 2]), np.diag([1, 3, 1]), 1e-12)
    with pytest.raises(ValueError, match="an order for each of 2 axes"):
        plane.eigenfunction(0, derivative=1)
    with pytest.raises(TypeError, match="one for each axis"):
        plane.matrix_elements(lambda x, y: x)
    with pytest.raises(ValueError, match="derivative is 3"):
        plane.matrix_elements(derivative=(3, 0))


def test_an_f_that_magnifies_the_round_off_in_a_tail_is_reported():
    ground = pt.solve(HYDROGEN)
    assert ground.matrix_elements(np.exp).item() == pytest.approx(8, rel=1e-9)
    with pytest.warns(RuntimeWarning, match="died away to round-off"):
        ground.matrix_elements(lambda r: np.exp(1.5 * r))


def test_derivatives_up_to_an_end_where_p_vanishes():
    legendre = pt.solve(pt.SturmLiouville(p=lambda x: 1 - x * x, interval=(-1, 1)), k=3)
    x, height = np.array([-1, -1 + 1e-9, 0.3, 1 - 1e-6, 1]), 3 * np.sqrt(2.5)
    assert_close(legendre.eigenfunction(2, derivative=1)(x), height * x, 1e-10)
    assert_close(legendre.eigenfunction(2, derivative=2)(x), np.full(5, height), 1e-9)
    assert_close(legendre.matrix_elements(derivative=2), np.sqrt(45) * np.eye(3, k=2), 1e-9)


def test_states_on_two_cuts_of_an_infinite_line_do_not_mix_silently():
    def well(centre):
        return pt.SturmLiouville(q=lambda x: (x - centre) ** 2, interval=(-np.inf, np.inf))

    (ground, excited), (moved,) = pt.solve(well(0), k=2).states, pt.solve(well(2)).states
    assert abs(ground.inner(excited)) < 1e-12
    for own in (ground, (ground / 2 - excited).compress()):
        with pytest.warns(RuntimeWarning, match="different grids"):
            own.inner(moved)
