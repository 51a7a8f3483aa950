"""Plans in the Fourier basis, and the shots and groups of any plan."""

import pickle

import numpy as np
import pytest

import paulitrain as pt
from oracles import assert_close, normal, random_terms
from simulators import ENDS, assert_exports, matrix_of_operator, run

pytest.importorskip("qiskit")

WELL = pt.SturmLiouville(p=0.5, q=lambda x: x**4 - 3 * x**2, interval=(-4, 4))


def chances(plan, vector):
    return [dict(enumerate(abs(run(circuit, vector)) ** 2)) for circuit in plan.circuits]


def check(operator, circuits):
    plan, matrix = pt.measurement_plan(operator), matrix_of_operator(operator)
    vector = normal(np.random.default_rng(0), len(matrix), True)
    vector /= np.linalg.norm(vector)
    size = abs(matrix).max()
    assert len(plan.circuits) == len(plan.groups) == circuits
    mean = plan.estimate(chances(plan, vector)).mean
    assert mean == pytest.approx(np.vdot(vector, matrix @ vector).real, abs=1e-13 * size)
    assert_close(sum(group.to_matrix() for group in plan.groups), matrix, 1e-13 * size)
    for circuit, group in zip(plan.circuits, plan.groups, strict=True):
        basis = run(circuit, np.eye(len(matrix)))
        turned = basis @ group.to_matrix() @ basis.conj().T
        assert_close(turned, np.diag(np.diag(turned)), 1e-13 * size)
        assert_exports(circuit)


@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("n", [1, 2, 5])
def test_no_ends_give_a_bias(n, ends):
    line = pt.SturmLiouville(p=0.3, q=np.exp, w=2, interval=(0, 2), boundary=ends)
    check(line.discretize(n), 2 if ends in ENDS[2:4] else 3)


def test_other_operators():
    rng = np.random.default_rng(0)
    sides = ["neumann", pt.Bloch(1.0), (pt.Robin(2.0, 1), "dirichlet")]
    box = pt.EllipticProblem(q=lambda x, y, z: x * y - z, box=[(0, 1)] * 3, boundary=sides)
    check(box.discretize((2, 2, 3)), 3)
    check(pt.laplacian(4), 2)
    check(pt.Tridiagonal(normal(rng, 16), np.full(15, 0.2)), 3)
    check(pt.Tridiagonal(normal(rng, 16), 0.0), 2)
    check(pt.Tridiagonal(1.0, 1j, num_qubits=3), 4)
    check(pt.SturmLiouville(p=np.exp, interval=(0, 1)).discretize(4), 5)
    s = pt.PauliSum.from_list(random_terms(rng, 3, 9))
    check(s, len(s.commuting_groups()))
    with pytest.raises(ValueError, match="not Hermitian"):
        pt.measurement_plan(pt.SturmLiouville(q=lambda x: 1j * x, interval=(0, 1)).discretize(40))


@pytest.mark.parametrize("n", [6, 12])
def test_five_million_shots_give_three_digits(n):
    spectrum, plan = pt.solve(WELL, n), pt.measurement_plan(WELL.discretize(n))
    state, rng = spectrum.states[0], np.random.default_rng(0)
    shots = plan.shots(5 * 10**6, state=state)
    assert sum(shots) == 5 * 10**6
    assert shots[1] == 10
    exact = chances(plan, state.to_dense() / state.norm())
    draws = [rng.multinomial(k, list(p.values())) for k, p in zip(shots, exact, strict=True)]
    mean, error = plan.estimate(dict(enumerate(counts)) for counts in draws)
    assert 5e-4 < error < 1e-3
    assert abs(mean - spectrum.values[0]) < 4 * error


def test_shots_go_by_deviation_or_by_weight():
    plan = pt.PauliSum.from_list({"II": 50, "ZI": 3, "XX": 1, "IY": 2}).measurement_plan()
    vector = normal(np.random.default_rng(0), 4, True)
    unit = vector / np.linalg.norm(vector)
    images = [np.asarray(group) @ unit for group in plan.groups]
    deviations = np.array([np.linalg.norm(v - np.vdot(unit, v) * unit) for v in images])
    for state in (vector, pt.MPS.from_dense(vector)):
        assert_close(
            plan.shots(10**6 + 30, state=state), 10 + 1e6 * deviations / deviations.sum(), 1
        )
    assert plan.shots(630) == [310, 210, 110]
    assert sorted(plan.shots(7)) == [2, 2, 3]
    with pytest.raises(ValueError, match="total is 5"):
        plan.shots(5)
    with pytest.raises(ValueError, match="state is zero"):
        plan.shots(100, state=np.zeros(4))


@pytest.mark.parametrize("ends", ["dirichlet", pt.Bloch(0.5)])
def test_a_long_train_gets_the_shots_of_a_short_one(ends):
    line = pt.SturmLiouville(q=lambda x: x * x, interval=(-7, 7), boundary=ends)

    def shots(n):
        state = pt.MPS.from_function(lambda x: np.exp(-((x - 1) ** 2) + 1j * x), line.grid(n))
        return pt.measurement_plan(line.discretize(n)).shots(10**4, state=state)

    assert_close(shots(40), shots(10), 150)


def test_steps_in_a_prepared_state_are_reported():
    plan, state = pt.measurement_plan(WELL.discretize(14)), pt.solve(WELL, 14).states[0]
    rough, fine = (state.to_circuit(infidelity=infidelity) for infidelity in (1e-6, 1e-10))
    assert rough.metadata["kinetic_ratio"] > 1.02
    assert fine.metadata["kinetic_ratio"] < 1.001
    with pytest.warns(RuntimeWarning, match="lower its infidelity"):
        plan.estimate(chances(plan, run(rough, [1.0])))
    assert plan.estimate(chances(plan, run(fine, [1.0]))).mean == pytest.approx(
        pt.solve(WELL, 14).values[0], abs=1e-3
    )


@pytest.mark.parametrize("ends", ["dirichlet", "neumann"])
def test_a_state_at_the_walls_is_no_fault(ends):
    box = pt.SturmLiouville(interval=(0, 1), boundary=ends)
    plan, spectrum = pt.measurement_plan(box.discretize(13)), pt.solve(box, 13, k=2)
    for level, state in zip(spectrum.values, spectrum.states, strict=True):
        found = plan.estimate(chances(plan, state.to_dense() / state.norm()))
        assert found.mean == pytest.approx(level, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*very short waves")
def test_the_error_allows_for_the_heavy_tail_of_a_box():
    box, rng = pt.SturmLiouville(interval=(0, 1)), np.random.default_rng(0)
    plan, spectrum = pt.measurement_plan(box.discretize(8)), pt.solve(box, 8)
    exact = chances(plan, spectrum.states[0].to_dense() / spectrum.states[0].norm())
    misses = 0
    for _ in range(200):
        draws = [rng.multinomial(5000, list(p.values())) for p in exact]
        mean, error = plan.estimate({int(j): n[j] for j in np.flatnonzero(n)} for n in draws)
        misses += abs(mean - spectrum.values[0]) > 3 * error
    assert misses <= 6  # the spread alone gives 14


def test_plans_can_be_sent_to_other_processes():
    for operator in (pt.laplacian(2), pt.decompose(pt.laplacian(2))):
        plan = pt.measurement_plan(operator)
        counts = chances(plan, np.full(4, 0.5))
        assert pickle.loads(pickle.dumps(plan)).estimate(counts).mean == pytest.approx(-0.5)
