"""Vector potentials and a matrix p, against closed forms, other gauges and other coordinates."""

import pickle

import numpy as np
import pytest
import scipy.linalg

import paulitrain as pt
from equations import assert_honest
from oracles import assert_close, pencil
from terms import terms_trial, trap_levels

X, Y = np.random.default_rng(0).uniform(0, np.pi, (2, 30))


def along_ring(x):
    return 0.5 + np.cos(x) ** 3


def ring(potential, **options):
    return pt.SturmLiouville(
        interval=(0, 2 * np.pi), boundary="periodic", vector_potential=potential, **options
    )


@pytest.mark.parametrize("potential", [0.5, along_ring, lambda x: np.pi * (abs(x - 2) < 0.5)])
def test_a_ring_with_half_a_flux_quantum(potential):
    spectrum = pt.solve(ring(potential), k=4)
    assert_close(spectrum.values, [0.25, 0.25, 2.25, 2.25], 1e-12)
    assert_close(spectrum.matrix_elements(), np.eye(4), 1e-11)


def test_the_states_of_a_ring_are_those_of_the_users_gauge(tmp_path):
    spectrum = pt.solve(ring(lambda x: 0.8 + np.cos(x)), k=6)
    pt.save(tmp_path / "ring.npz", spectrum)
    for found in (spectrum, pt.load(tmp_path / "ring.npz"), pickle.loads(pickle.dumps(spectrum))):
        u, x = found.eigenfunction(0), np.append(2 * X, [0, 2 * np.pi])
        assert_close(u(x) / u(0.0), np.exp(1j * (x + np.sin(x))), 1e-11)
        assert_close(
            found.eigenfunction(0, derivative=2)(x) / u(x),
            -((1 + np.cos(x)) ** 2) - 1j * np.sin(x),
            1e-7,
        )
        assert_close(found.matrix_elements(), np.eye(6), 1e-11)
        nodes = [0, len(found.grid) // 3]
        ratios = found.states[0].at(nodes) / u(np.array([found.grid[i] for i in nodes]))
        assert ratios[0] == pytest.approx(ratios[1], 1e-9)


@pytest.mark.parametrize("ends", ["periodic", ("dirichlet", "neumann")])
@pytest.mark.parametrize("slope", [0, 0.4])
def test_the_stencil_has_peierls_phases(ends, slope):
    options = {
        "p": lambda x: 2 + np.sin(np.pi * x),
        "q": np.cos,
        "interval": (0, 2),
        "boundary": ends,
    }
    line = pt.SturmLiouville(
        vector_potential=(lambda x: 1.3 + slope * x) if slope else 1.3, **options
    )
    x, matrix, _ = pencil(4, **options)
    angles = 1.3 * x + slope * x * x / 2
    matrix = matrix * np.exp(1j * (angles[:, None] - angles))
    matrix[0, -1] *= np.exp(1j * (2.6 + 2 * slope))
    matrix[-1, 0] = matrix[0, -1].conj()
    assert_close(pt.decompose(line.discretize(4)).to_matrix(), matrix, 1e-11)
    spectrum = pt.solve(line, 4, k=3)
    for level, state in zip(np.linalg.eigvalsh(matrix), spectrum.states, strict=False):
        assert_close(matrix @ state.to_dense(), level * state.to_dense(), 1e-9)
    for start in (np.exp(x), pt.MPS.from_dense(np.exp(x)), np.exp):
        (u,) = pt.evolve(line, start, 0.1, num_qubits=4)
        assert_close(u.to_dense(), scipy.linalg.expm(-0.1j * matrix) @ np.exp(x), 1e-7)


@pytest.mark.parametrize("potential", [1.3, along_ring])
@pytest.mark.parametrize("n", [1, 3, pytest.param(6, marks=pytest.mark.slow)])
def test_circuits_keep_the_phases(potential, n):
    pytest.importorskip("qiskit")
    from simulators import top_left_block

    operator = ring(potential).discretize(n)
    matrix, (circuit, scale, _) = pt.decompose(operator).to_matrix(), pt.block_encoding(operator)
    assert_close(scale * top_left_block(circuit, n), matrix, 1e-5 * abs(matrix).max())
    assert_close(sum(g.to_matrix() for g in pt.measurement_plan(operator).groups), matrix, 1e-11)


def test_sources_ends_and_waves_on_a_line():
    def u(x):
        return np.exp(1j * x * x + x)

    ends = pt.Dirichlet(u), pt.Flux(u)  # u' - i A u is u
    line = pt.SturmLiouville(
        q=3, interval=(0.5, 2), boundary=ends, vector_potential=lambda x: 2 * x
    )
    x = np.linspace(0.5, 2, 9)
    assert_close(pt.steady_state(line, lambda x: 2 * u(x))(x), u(x), 1e-10)
    trap = pt.SturmLiouville(q=lambda x: x * x, interval=(-np.inf, np.inf), vector_potential=3)
    start, later = pt.evolve(trap, lambda x: np.exp(3j * x - x * x / 2), [0, 1])
    assert_close(later(x), start(x) * np.exp(-1j), 1e-8)
    assert_close(start(x), np.exp(3j * x - x * x / 2), 1e-12)
    assert pt.solve_separable([ring(0.5), trap]).values == pytest.approx([1.25])


GAUGES = {
    "symmetric": (lambda x, y: -0.75 * y, lambda x, y: 0.75 * x),
    "Landau's, off centre": (lambda x, y: -1.5 * (y - 3), 0),
    "wavy": (lambda x, y: np.cos(x + y), lambda x, y: 1.5 * x + np.cos(x + y)),
}


@pytest.mark.parametrize("gauge", GAUGES)
def test_fock_darwin_levels_in_any_gauge(gauge):
    dot = pt.EllipticProblem(
        p=0.5, q=lambda x, y: (x * x + y * y) / 2, box=[(-7, 7)] * 2, vector_potential=GAUGES[gauge]
    )
    spectrum = pt.solve(dot, k=6)
    misses = abs(spectrum.values - [1.25, 1.75, 2.25, 2.75, 3.25, 3.25])
    assert np.all(misses <= spectrum.errors)
    assert spectrum.converged


def test_a_large_potential_does_not_hide_the_deeper_well():
    def q(x, y):
        return -30 * np.exp(-((x - 3) ** 2) - y * y) - 28 * np.exp(-((x + 3) ** 2) - y * y)

    box = [(-7, 7), (-4, 4)]
    gradient = lambda x, y: 6 * (1 + np.tanh(x)), 0
    gauged = pt.solve(pt.EllipticProblem(q=q, box=box, vector_potential=gradient), k=2, tol=1e-6)
    assert gauged.values == pytest.approx(
        pt.solve(pt.EllipticProblem(q=q, box=box), k=2).values, 1e-6
    )


@pytest.mark.parametrize("ends", ["dirichlet", "neumann"])
def test_a_gradient_only_changes_the_phase(ends):
    def mode(x, y):
        wave = np.sin if ends == "dirichlet" else np.cos
        return np.exp(1j * x * y) * wave(x) * wave(2 * y)

    square = pt.EllipticProblem(
        q=1, box=[(0, np.pi)] * 2, boundary=ends, vector_potential=(lambda x, y: y, lambda x, y: x)
    )
    assert_close(pt.steady_state(square, mode)(X, Y), mode(X, Y) / 6, 1e-8)
    for solver, rate in ((pt.diffuse, 6), (pt.evolve, 6j)):
        (u,) = solver(square, mode, 0.2, tol=1e-6)
        assert_close(u(X, Y), mode(X, Y) * np.exp(-0.2 * rate), 1e-6)


def test_landau_levels_on_a_cylinder():
    options = {"box": [(-6, 6), (0, 2)], "boundary": ["dirichlet", "periodic"]}
    plain = pt.EllipticProblem(vector_potential=(0, lambda x, y: 2 * x), **options)
    assert pt.solve(plain, k=3, tol=1e-6).values == pytest.approx([2, 2, 2], 1e-6)


@pytest.mark.slow
def test_a_field_in_three_dimensions():
    potential = lambda x, y, z: -0.75 * y, lambda x, y, z: 0.75 * x, 0.4
    dot = pt.EllipticProblem(
        p=0.5, q=lambda *x: sum(a * a for a in x) / 2, box=[(-5, 5)] * 3, vector_potential=potential
    )
    assert pt.solve(dot, k=2, tol=1e-3).values == pytest.approx([1.75, 2.25], 1e-3)


@pytest.mark.parametrize("field", [0, 0.6])
def test_a_matrix_p_in_a_trap(field):
    p, potential = np.array([[2, 1.2], [1.2, 1]]), (lambda x, y: -field * y, 0.3)
    trap = pt.EllipticProblem(
        p=tuple(map(tuple, p)),
        q=lambda x, y: x * x + y * y,
        box=[(-9, 9)] * 2,
        vector_potential=potential,
    )
    assert pt.solve(trap, k=2).values == pytest.approx(trap_levels(p, field, 2), 1e-8)


def test_a_matrix_p_that_varies_with_fluxes_and_waves():
    def mixed(x, y):
        return 0.2 * x

    def u(x, y):
        return np.exp(x + 2 * y)

    sides = [pt.Dirichlet(u), (pt.Flux(lambda x, y: -(0.2 * x + 2) * u(x, y)), pt.Dirichlet(u))]
    plate = pt.EllipticProblem(p=((2, mixed), (mixed, 1)), box=[(0, np.pi)] * 2, boundary=sides)
    found = pt.steady_state(plate, lambda x, y: -(6.4 + 0.8 * x) * u(x, y))
    assert_close(found(X, Y), u(X, Y), 1e-7 * u(np.pi, np.pi))
    torus = pt.EllipticProblem(p=((1, 0.3), (0.3, 1)), box=[(0, np.pi)] * 2, boundary="periodic")
    (wave,) = pt.evolve(torus, lambda x, y: np.cos(2 * (x + y)), 0.3, tol=1e-6)
    assert_close(wave(X, Y), np.cos(2 * (X + Y)) * np.exp(-0.3j * 10.4), 1e-6)


@pytest.mark.slow
def test_the_errors_of_random_problems_are_honest():
    assert_honest([terms_trial(np.random.default_rng(seed)) for seed in range(12)], 1)


def test_what_is_refused():
    def box(count=2, **options):
        return pt.EllipticProblem(box=[(0, 1)] * count, **options)

    field, sheared = box(vector_potential=(1, 0)), box(p=((1, 0.5), (0.5, 1)))
    assert pickle.loads(pickle.dumps(box(vector_potential=(np.hypot, 0)))).box == field.box
    assert box(p=((1, 0), (0, 2)), vector_potential=(0, 0)).discretize(2).num_qubits == 4
    for call, message in [
        (lambda: pt.solve(field, 4), "no stencil for a vector_potential"),
        (lambda: sheared.discretize(4), "no stencil for a p with entries off"),
        (lambda: pt.evolve(field, np.ones((4, 4)), 1), "no stencil"),
        (lambda: box(q=np.ones((4, 4)), vector_potential=(1, 0)), "no stencil"),
        (lambda: box(p=np.ones((4, 4)), vector_potential=(1, 0)), "no stencil"),
        (lambda: pt.solve(sheared, 3, method="ite"), "cannot take a p with entries off"),
        (lambda: pt.solve(box(4, vector_potential=(1, 0, 0, 0))), "only on up to 3"),
        (lambda: pt.solve(ring(1), 5, method="dmrg"), "Bloch ends"),
        (lambda: box(p=((1, 0.5), (0.4, 1))), "must be symmetric"),
        (lambda: box(p=((1, np.hypot), (np.add, 1))), "must be symmetric"),
        (lambda: box(p=((1, 0), (0, 1, 0))), "2 tuples of 2 entries"),
        (lambda: pt.solve(box(p=((1, np.add), (np.add, 1)))), "not positive definite"),
        (lambda: box(vector_potential=np.hypot), "for each of the 2 axes"),
        (lambda: box(vector_potential=(1j, 0)), "must be real"),
        (
            lambda: box(boundary="periodic", vector_potential=(0, lambda x, y: x)),
            "sheet of opposite",
        ),
        (lambda: ring(lambda x: x**-0.5), "too rough, noisy or singular"),
        (lambda: ring(lambda x: 1j * x), "must be real"),
        (lambda: pt.SturmLiouville(interval=(0, np.inf), vector_potential=np.sin), "be a number"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
