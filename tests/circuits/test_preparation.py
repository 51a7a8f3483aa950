"""`MPS.to_circuit`, simulated against the state."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import normal, random_cores, rngs
from simulators import assert_exports, run

pytest.importorskip("qiskit")


def check(state, infidelity):
    circuit, wanted = state.to_circuit(infidelity=infidelity), state.to_dense() / state.norm()
    made = run(circuit, [1.0])
    overlap = np.vdot(wanted, made)
    actual = np.linalg.norm(made - overlap * wanted) ** 2
    assert circuit.num_qubits == state.num_qubits
    assert actual == pytest.approx(circuit.metadata["infidelity"], rel=1e-3, abs=1e-20)
    assert circuit.metadata["infidelity"] <= infidelity
    assert abs(np.angle(overlap)) < 1e-9
    kinetic = [
        [max(np.sum(abs(v[2**b :] - v[: -(2**b)]) ** 2), 1e-28) for b in range(state.num_qubits)]
        for v in (made, wanted)
    ]
    assert circuit.metadata["kinetic_ratio"] == pytest.approx(np.divide(*kinetic).max(), rel=1e-6)
    return circuit.count_ops().get("cx", 0)


@given(
    rngs, st.integers(1, 7), st.integers(1, 3), st.booleans(), st.sampled_from([0.3, 1e-3, 1e-12])
)
def test_random_trains(rng, n, bond, is_complex, infidelity):
    check(pt.MPS(random_cores(rng, n, bond, is_complex)), infidelity)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_state_of_full_rank(is_complex):
    vector = normal(np.random.default_rng(0), 2**9, is_complex)
    assert check(pt.MPS.from_dense(1e-200 * vector), 1e-10) < 1.6 * 2**9


def test_states_with_symmetries_and_zeros():
    def of(*indices):
        return pt.MPS.from_dense(np.isin(np.arange(256), indices) * -1.0)

    assert check(of(77), 1e-14) == check(pt.MPS.from_dense(np.ones(16)), 1e-14) == 0
    assert check(of(0, 255), 1e-14) <= 9
    assert check(of(*2 ** np.arange(8)), 1e-14) <= 14
    check(of(0, 129), 1e-14)
    check(pt.MPS.from_dense(np.eye(16).ravel()), 1e-12)


@pytest.mark.parametrize("n", [12, 40])
def test_smooth_states_take_few_cnots_on_any_grid(n):
    grid = pt.SturmLiouville(interval=(-6, 6)).grid(n)
    gaussian = pt.MPS.from_function(lambda x: np.exp(-((x - 0.4) ** 2) / 2), grid)
    well = pt.SturmLiouville(q=lambda x: x**4 - 6 * x**2, interval=(-4, 4))
    for state, most in [(gaussian, 80), (pt.solve(well, n, k=4).states[3], 120)]:
        circuit = state.to_circuit()
        assert (check(state, 1e-6) if n == 12 else circuit.count_ops()["cx"]) <= most
        assert (circuit.metadata["kinetic_ratio"] > 100) == (n == 40)
        assert_exports(circuit)


def test_steps_along_the_first_axis_count_too():
    grids = pt.EllipticProblem(box=[(-5, 5)] * 2).grid((20, 3))
    state = pt.MPS.from_function(lambda x, y: np.exp(-(x * x + y * y) / 2), grids)
    assert state.to_circuit().metadata["kinetic_ratio"] > 2


def test_what_cannot_be_prepared():
    state = pt.MPS.from_dense(normal(np.random.default_rng(0), 16))
    with pytest.warns(RuntimeWarning, match="round-off leaves an infidelity"):
        assert not state.to_circuit(infidelity=1e-40).metadata["converged"]
    with pytest.raises(ValueError, match="this state is zero"):
        (0 * state).to_circuit()
    for infidelity in (0, 1, -1e-3):
        with pytest.raises(ValueError, match="between 0 and 1"):
            state.to_circuit(infidelity=infidelity)
