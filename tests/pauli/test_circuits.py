"""Groups, and the circuits that measure them and evolve under them."""

import itertools
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import paulitrain as pt
from oracles import assert_close, chain_terms, matrix_of, normal, random_terms, rngs
from paulitrain.circuits import rotations
from paulitrain.pauli import evolution, grouping
from paulitrain.pauli.pauli_sum import segments_of
from sums import hubbard, kinds, random_sum

PS = pt.PauliSum
STRATEGIES = ["xor", "fewest", "qubitwise"]
strategies = st.sampled_from(STRATEGIES)
many = settings(max_examples=3 * settings().max_examples)


@pytest.fixture
def qiskit():
    return pytest.importorskip("qiskit")


def blocks_kept_whole_above(terms):
    return mock.patch.multiple(grouping, _SMALL_BLOCK=terms, _LARGE_BLOCK=terms)


def clashes(first, second):
    return sum("I" not in (a, b) and a != b for a, b in zip(first, second, strict=True))


@many
@given(rngs, st.integers(1, 4), kinds, strategies, st.sampled_from([1, 4096]))
def test_groups_commute_and_add_up(rng, n, kind, strategy, whole_above):
    s = random_sum(rng, n, kind)[0]
    with blocks_kept_whole_above(whole_above):
        groups = s.commuting_groups(strategy=strategy)
    assert sorted(term for group in groups for term in group) == sorted(s)
    for group in groups:
        counts = [clashes(*pair) for pair in itertools.combinations(group.labels(), 2)]
        assert not any(count if strategy == "qubitwise" else count % 2 for count in counts)
    assert strategy == "qubitwise" or len(groups) <= len(s.commuting_groups())


def test_spin_chains_and_huge_sums():
    def counts(s, strategies=STRATEGIES):
        return [len(s.commuting_groups(strategy=strategy)) for strategy in strategies]

    assert counts(PS.from_list(chain_terms(20, ["ZZ"], "X"))) == [21, 2, 2]
    assert counts(PS.from_list(chain_terms(20, ["XX", "YY", "ZZ"]))) == [20, 2, 3]
    assert counts(PS.from_list([], num_qubits=2)) == [0, 0, 0]
    line = pt.decompose(pt.laplacian(40))
    assert counts(line, ["fewest"]) <= [40]
    assert sum(line.commuting_groups(strategy="fewest")) == line
    with pytest.raises(MemoryError, match="strategy='xor'"):
        counts(line, ["qubitwise"])
    with pytest.raises(ValueError, match="choose from 'xor', 'fewest', 'qubitwise'"):
        counts(line, ["best"])


@pytest.mark.parametrize(("n", "count"), [(4, 30), (8, 100), (20, 500)])
def test_no_more_groups_than_qiskit(qiskit, n, count):
    s = PS.from_list(random_terms(np.random.default_rng(n), n, count))
    for strategy in STRATEGIES[1:]:
        theirs = s.to_qiskit().group_commuting(qubit_wise=strategy == "qubitwise")
        assert len(s.commuting_groups(strategy=strategy)) <= len(theirs)


@many
@given(rngs, st.integers(1, 4), kinds, strategies, st.sampled_from([0, 2, 4096]))
def test_endless_shots_give_the_exact_mean_and_spread(qiskit, rng, n, kind, strategy, whole_above):
    s, matrix = random_sum(rng, n, kind, hermitian=True)
    with blocks_kept_whole_above(whole_above):
        plan, groups = s.measurement_plan(strategy=strategy), s.commuting_groups(strategy=strategy)
    vector = normal(rng, 2**n, True)
    vector /= np.linalg.norm(vector)
    counts, variance = [], 0
    for i, (circuit, group) in enumerate(zip(plan.circuits, groups, strict=True)):
        assert strategy != "qubitwise" or "cx" not in circuit.count_ops()
        basis = circuit.remove_final_measurements(inplace=False)
        chances = qiskit.quantum_info.Statevector(vector).evolve(basis).probabilities()
        shots = 10**14 * (1 + i % 3)
        counts.append({f"{j:0{n}b}": round(shots * p) for j, p in enumerate(chances)})
        image = matrix_of(group, n) @ vector
        variance += np.linalg.norm(image - np.vdot(vector, image) * vector) ** 2 / shots
    mean, error = plan.estimate(counts)
    assert_close(mean, np.vdot(vector, matrix @ vector).real, 1e-11)
    assert error == pytest.approx(np.sqrt(variance), rel=1e-6, abs=1e-18)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_with_qiskits_sampler(qiskit, strategy):
    from qiskit.primitives import StatevectorSampler

    rng = np.random.default_rng(1)
    s, matrix = random_sum(rng, 4, "tridiagonal", hermitian=True)
    preparation = qiskit.circuit.library.efficient_su2(4, reps=1)
    preparation.assign_parameters(normal(rng, preparation.num_parameters), inplace=True)
    vector = qiskit.quantum_info.Statevector(preparation).data
    plan = s.measurement_plan(strategy=strategy)
    circuits = [preparation.compose(circuit) for circuit in plan.circuits]
    results = StatevectorSampler(seed=rng).run(circuits, shots=1000).result()
    mean, error = plan.estimate(result.data.meas.get_counts() for result in results)
    assert abs(mean - np.vdot(vector, matrix @ vector).real) < 4 * error < 0.4


def test_measuring_a_huge_laplacian(qiskit):
    n = 50
    plan = pt.decompose(pt.laplacian(n)).measurement_plan()
    assert len(plan.circuits) == n + 1
    # An even superposition of the two middle points. Only the last circuit pairs them.
    preparation = qiskit.QuantumCircuit(n)
    preparation.h(n - 1)
    for qubit in range(n - 1):
        preparation.cx(n - 1, qubit)
        preparation.x(qubit)
    last = preparation.compose(plan.circuits[-1].remove_final_measurements(inplace=False))
    (outcome,) = qiskit.quantum_info.StabilizerState(last).probabilities_dict()
    assert (
        plan.estimate(
            [{0: 1, 2 ** (n - 1): 1}] + [{0: 1, 2**k: 1} for k in range(n - 1)] + [{outcome: 9}]
        )[0]
        == -1
    )


def test_bad_counts():
    plan = PS.from_list({"ZZ": 1, "XI": 1}).measurement_plan()
    assert plan.estimate([{"00": 1}, {0: 5}]) == (2, np.inf)
    for counts, error, message in [
        ([{"00": 1}], ValueError, "each of the 2 circuits"),
        ([{"00": 1}, {"0 00": 1}], ValueError, r"counts\[1\] has the outcome '0 00'"),
        ([{4: 1}, {}], ValueError, "outcome 4"),
        ([{"00": 1}, {}], ValueError, "no shots"),
        ([{"00": -1}, {}], ValueError, "negative"),
        ([{0: 0.1, 1: 0.2, 2: -0.3}, {}], ValueError, "no positive sum"),
        ([[1], [1]], TypeError, "get_counts"),
    ]:
        with pytest.raises(error, match=message):
            plan.estimate(counts)
    with pytest.raises(ValueError, match="not Hermitian"):
        PS.from_list({"X": 1j}).measurement_plan()


def unitary(qiskit, circuit):
    assert {len(item.qubits) for item in circuit if item.name != "cx"} <= {1}
    return qiskit.quantum_info.Operator(circuit).data


def exponential(matrix, time):
    return scipy.linalg.expm(-1j * time * matrix)


@many
@given(rngs, st.integers(1, 4), kinds, st.sampled_from([1, 2]), st.integers(1, 2))
def test_a_circuit_is_the_product_of_its_groups(qiskit, rng, n, kind, order, steps):
    s, time = random_sum(rng, min(n, 3) if kind == "dense" else n, kind, True)[0], rng.normal()
    n = s.num_qubits
    parts = [exponential(matrix_of(g, n), time / steps / order) for g in s.commuting_groups()]
    step = np.linalg.multi_dot([np.eye(2**n), *parts, *parts[::-1] * (order - 1)])
    circuit = s.evolution_circuit(time, steps=steps, order=order)
    assert_close(unitary(qiskit, circuit), np.linalg.matrix_power(step, steps), 1e-12)


@pytest.mark.parametrize("order", [1, 2])
def test_the_order_of_convergence(qiskit, order):
    s, matrix = random_sum(np.random.default_rng(3), 3, "tridiagonal", hermitian=True)
    circuits = [s.evolution_circuit(0.3, steps=steps, order=order) for steps in (4, 8)]
    coarse, fine = (np.linalg.norm(unitary(qiskit, c) - exponential(matrix, 0.3)) for c in circuits)
    assert coarse / fine == pytest.approx(2**order, rel=0.05)
    step = pt.trotter(s, 0.3j, order=order).to_dense()
    assert_close(unitary(qiskit, s.evolution_circuit(0.3, order=order)), step, 1e-11)


@pytest.mark.parametrize("strategy", ["xor", "shallow"])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_each_order_and_strategy_converges_with_its_phase(qiskit, order, strategy):
    terms = [*random_terms(np.random.default_rng(0), 4, 12), ("IIII", 0.7)]
    s, exact = PS.from_list(terms), exponential(matrix_of(terms, 4), 0.2)
    circuits = [s.evolution_circuit(0.2, steps=k, order=order, strategy=strategy) for k in (3, 6)]
    coarse, fine = (np.linalg.norm(unitary(qiskit, circuit) - exact) for circuit in circuits)
    assert coarse / fine == pytest.approx(2**order, rel=0.05)
    back = qiskit.qasm2.loads(qiskit.qasm2.dumps(circuits[0]))
    assert qiskit.quantum_info.Operator(back).equiv(circuits[0])


@many
@given(rngs, st.integers(1, 3), kinds, st.sampled_from([1, 2, 4]), st.booleans(), st.integers(1, 2))
def test_a_controlled_circuit_acts_where_its_last_qubit_is_one(
    qiskit, rng, n, kind, order, is_shallow, steps
):
    s, time = random_sum(rng, min(n, 2) if kind == "dense" else n, kind, True)[0], rng.normal()
    options = {"order": order, "steps": steps, "strategy": "shallow" if is_shallow else "xor"}
    plain = unitary(qiskit, s.evolution_circuit(time, **options))
    controlled = unitary(qiskit, s.evolution_circuit(time, controlled=True, **options))
    assert_close(controlled, scipy.linalg.block_diag(np.eye(len(plain)), plain), 1e-11)


@pytest.mark.parametrize("order", [1, 2])
def test_a_controlled_band_with_many_fixed_bits(qiskit, order):
    s = pt.decompose(pt.Tridiagonal(np.eye(64)[5], 1.0))
    vector, evolve = normal(np.random.default_rng(0), 128, True), qiskit.quantum_info.Statevector
    moved = evolve(vector[64:]).evolve(s.evolution_circuit(0.4, order=order)).data
    found = evolve(vector).evolve(s.evolution_circuit(0.4, order=order, controlled=True)).data
    assert_close(found, np.append(vector[:64], moved), 1e-12)
    wide = PS.from_list({"X" * 64: 1, "Z" + "I" * 63: 1})
    assert wide.evolution_circuit(1, order=order, controlled=True).num_qubits == 65


def test_shallow_circuits_are_short_and_keep_small_angles(qiskit):
    s = hubbard(4, 4)
    xor, shallow = (s.evolution_circuit(1e-9, strategy=name) for name in ("xor", "shallow"))
    assert shallow.count_ops()["cx"] < 0.6 * xor.count_ops()["cx"]
    assert sum(shallow.count_ops().get(name, 0) for name in ("rx", "ry", "rz")) == 2 * len(s) - 1
    with pytest.raises(MemoryError, match="use strategy='xor'"):
        pt.decompose(pt.laplacian(30)).evolution_circuit(1, strategy="shallow")


@pytest.mark.parametrize("controls", range(1, 9))
def test_a_controlled_rotation_is_exact_and_no_longer_than_qiskits(qiskit, controls):
    size, theirs = 2 << controls, qiskit.QuantumCircuit(controls + 1)
    theirs.mcrz(1.0, list(range(1, controls + 1)), 0, use_basis_gates=True)
    vector = normal(np.random.default_rng(controls), size, True)
    for angle in [1e-11, 3e-6, -9e-6, np.pi + 4e-6, 2 * np.pi - 5e-6, 4 * np.pi + 7e-6, 1e6]:
        circuit, expected = qiskit.QuantumCircuit(controls + 1), vector.copy()
        rotations._controlled(circuit, angle, size - 2, 0)
        expected[-2:] *= np.exp([-0.5j * angle, 0.5j * angle])
        assert_close(qiskit.quantum_info.Statevector(vector).evolve(circuit).data, expected, 5e-14)
        assert len(circuit) <= len(theirs)
        assert circuit.count_ops()["cx"] == rotations.controlled_cnots(controls)


def test_a_weak_coupling_survives_short_steps(qiskit):
    corners = sp.coo_array(([1e-3, 1e-3], ([0, 127], [127, 0])), shape=(128, 128))
    s = pt.decompose(corners) + PS.from_list({"IIIIIIX": 0.01})
    circuit = s.evolution_circuit(0.01, steps=3)
    state = qiskit.quantum_info.Statevector.from_int(0, 128).evolve(circuit)
    assert_close(state.data, exponential(matrix_of(s, 7), 0.01)[:, 0], 1e-12)


@pytest.mark.parametrize("time", [0.7, 3e-9, 2e-6, np.pi, 2 * np.pi + 1e-8, 1000.0])
@pytest.mark.parametrize(
    ("x", "columns"), [(0, [37]), (0, [5, 13]), (127, [21]), (67, [8, 9, 10, 11])]
)
def test_many_controls_at_angles_that_qiskit_would_round(qiskit, x, columns, time):
    rng, j = np.random.default_rng(x), np.array(columns)
    values = [1.0] if len(j) == 1 else 1j ** (x % 2) * normal(rng, len(j))
    half = sp.coo_array((values, (j ^ x, j)), shape=(128, 128))
    matrix, vector = half + half.conj().T, normal(rng, 128, True)
    state = qiskit.quantum_info.Statevector(vector).evolve(
        pt.decompose(matrix).evolution_circuit(time)
    )
    assert_close(state.data, exponential(matrix.toarray(), time) @ vector, 1e-13 * (1 + 10 * time))


def test_a_multiplexer_between_controlled_flips(qiskit):
    rng, j = np.random.default_rng(0), 16 * np.arange(16) + 7
    half = sp.coo_array((normal(rng, 16), (j ^ 271, j)), shape=(512, 512))
    matrix, vector = half + half.T, normal(rng, 512, True)
    circuit = pt.decompose(matrix).evolution_circuit(0.9)
    assert circuit.count_ops()["cx"] == 2 * (4 + 16 + 24)
    state = qiskit.quantum_info.Statevector(vector).evolve(circuit)
    assert_close(state.data, sp.linalg.expm_multiply(-0.9j * matrix.tocsc(), vector), 1e-12)


def test_cnot_counts_and_openqasm(qiskit):
    def cnots(operator):
        return pt.decompose(operator).evolution_circuit(0.1, order=1).count_ops()["cx"]

    rng = np.random.default_rng(0)
    assert cnots(pt.laplacian(12)) <= 900
    assert cnots(pt.Tridiagonal(normal(rng, 1024), normal(rng, 1023))) <= 3500
    circuit = pt.decompose(pt.laplacian(6)).evolution_circuit(0.1)
    text = qiskit.qasm2.dumps(circuit)
    back = qiskit.QuantumCircuit.from_qasm_str(text)
    assert qiskit.quantum_info.Operator(back).equiv(circuit)


def test_circuits_that_are_refused(qiskit):
    x, pair = PS.from_list({"X": 1}), PS.from_list({"X": 1, "Z": 1})
    assert len(x.evolution_circuit(1.0, steps=10**12)) == 3
    assert len(x.evolution_circuit(0)) == len((0 * x).evolution_circuit(1)) == 0
    assert len((x + 1e-17j).evolution_circuit(1)) == 3
    for call, error, message in [
        (lambda: (x + 1e-9j).evolution_circuit(1), ValueError, "not Hermitian"),
        (lambda: pair.evolution_circuit(1, steps=10**12), MemoryError, "fewer steps"),
        (lambda: x.evolution_circuit(1j), TypeError, "time must be a real number"),
        (lambda: x.evolution_circuit(1, steps=0), ValueError, "steps is 0"),
        (lambda: x.evolution_circuit(1, order=3), ValueError, "order is 3"),
        (lambda: x.evolution_circuit(1, strategy="fewest"), ValueError, "strategy is 'fewest'"),
        (lambda: x.evolution_circuit(1, controlled="no"), ValueError, "controlled is 'no'"),
        (lambda: (1e200 * x).evolution_circuit(1e200), OverflowError, "float64"),
    ]:
        with pytest.raises(error, match=message):
            call()


@pytest.mark.parametrize("n", [8, 50, 60])
def test_one_absorbing_point_is_not_hermitian_on_any_grid(n):
    line = pt.decompose(pt.laplacian(n))
    absorbing = line - 1j * pt.decompose(sp.coo_array(([1.0], ([0], [0])), shape=(2**n, 2**n)))
    for call in (absorbing.measurement_plan, lambda: absorbing.evolution_circuit(1)):
        with pytest.raises(ValueError, match="not Hermitian"):
            call()
    (line * (1 + 1e-15j)).measurement_plan()


def test_probabilities_have_no_standard_error():
    plan = PS.from_list({"Z": 1}).measurement_plan()
    assert plan.estimate([{"0": 0.75, "1": 0.25 + 1e-15}]) == (pytest.approx(0.5), np.inf)


def test_quasi_probabilities():
    plan = PS.from_list({"ZI": 2, "ZZ": 1}).measurement_plan()
    assert plan.estimate({"00": 1.02, "10": -0.03, "01": 0.01}) == (pytest.approx(3.16), np.inf)
    # As in probabilistic error cancellation, each shot is drawn by size and counts with its sign.
    weights, rng = np.array([0.9, 0.3, -0.25, 0.05]), np.random.default_rng(0)
    draws = np.sign(weights) * rng.multinomial(3000, abs(weights) / 1.5, 400) * 1.5
    means, errors = np.transpose([plan.estimate(dict(enumerate(own))) for own in draws])
    assert means.mean() == pytest.approx(weights @ [3, 1, -3, -1], abs=0.01)
    assert errors.mean() == pytest.approx(means.std(), rel=0.1)


@pytest.mark.parametrize("n", [2, 7, 9])
def test_openqasm_needs_only_the_standard_gates(qiskit, n):
    from qiskit import qasm2

    j = np.array([0, 1]) if n < 9 else 16 * np.arange(16) + 7
    values = normal(np.random.default_rng(n), len(j), True)
    half = sp.coo_array((values, (j ^ 271 % 2**n, j)), shape=(2**n, 2**n))
    s = pt.decompose(half + half.conj().T + sp.coo_array(([1.0], ([1], [1])), shape=half.shape))
    circuit = s.evolution_circuit(0.7, order=1)
    back = qasm2.loads(qasm2.dumps(circuit))
    back.global_phase = circuit.global_phase
    state = qiskit.quantum_info.Statevector(normal(np.random.default_rng(0), 2**n, True))
    assert_close(state.evolve(back).data, state.evolve(circuit).data, 1e-11)


@given(rngs, st.integers(1, 5), kinds)
def test_the_quick_count_of_gates_is_a_lower_bound(rng, n, kind):
    segments = segments_of(random_sum(rng, n, kind, hermitian=True)[0].real)
    least = evolution._least_gates(segments) if segments else []
    for bound, blocks in zip(least, grouping.xor_groups(segments), strict=True):
        assert bound <= sum(evolution._Exponential(block).gates for block in blocks)


def test_many_long_strings_are_refused_before_any_is_synthesised(qiskit):
    x, z = np.random.default_rng(0).integers(2**60, size=(2, 10**5))
    s = PS.from_arrays(x, z, np.ones(len(x)), num_qubits=60)
    with (
        mock.patch.object(evolution, "_Exponential", side_effect=AssertionError),
        pytest.raises(MemoryError, match="gates"),
    ):
        s.evolution_circuit(1)
