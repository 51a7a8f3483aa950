"""Circuits of whole algorithms. All CNOTs are counted after Qiskit's transpiler, at level 3.

Usage: circuits.py [states] [evolution] [shots] [encodings] [molecules]
"""

import itertools
from pathlib import Path

import numpy as np
import scipy.sparse.linalg
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import DiagonalGate, PauliEvolutionGate
from qiskit.quantum_info import Statevector
from qiskit.synthesis import SuzukiTrotter, synth_qft_full

import paulitrain as pt
from computing import hubbard_sum
from harness import header, measure, report, run_parts

WELL = pt.SturmLiouville(p=0.5, q=lambda x: x**4 - 3 * x**2, interval=(-4, 4))


def transpiled(circuit):
    return transpile(circuit, basis_gates=["cx", "u"], optimization_level=3, seed_transpiler=0)


def cnots(circuit):
    return transpiled(circuit).count_ops().get("cx", 0)


def cnots_and_depth(circuit):
    circuit = transpiled(circuit)
    return f"{circuit.count_ops()['cx']} CNOTs, depth {circuit.depth(lambda g: g.name == 'cx')}"


def unit(state):
    return state.to_dense() / state.norm()


def infidelity(circuit, vector):
    return 1 - abs(np.vdot(Statevector(transpiled(circuit)).data, vector)) ** 2


def states():
    """The peer gets the state rounded to the same infidelity, in whichever way suits it best."""
    from mps_to_circuit import mps_to_circuit

    well = pt.SturmLiouville(q=lambda x: x**4 - 6 * x**2, interval=(-4, 4))
    for n in (14, 40):
        grid = pt.SturmLiouville(interval=(-6, 6)).grid(n)
        gaussian = pt.MPS.from_function(lambda x: np.exp(-((x - 0.4) ** 2) / 2), grid)
        for name, state in [("Gaussian", gaussian), ("level 3", pt.solve(well, n, k=4).states[3])]:
            run = measure(state.to_circuit)
            comparison, error = f"{cnots(run.result)} CNOTs", run.result.metadata["infidelity"]
            if n == 14:
                rounded = [state.compress(tol=1e-3)] + [state.compress(max_bond=b) for b in (4, 8)]
                cores = [(s / s.norm()).cores for s in rounded]
                theirs = [mps_to_circuit(list(c), shape="lpr").reverse_bits() for c in cores]
                count = min(cnots(c) for c in theirs if infidelity(c, unit(state)) <= 1e-6)
                comparison += f" against mps-to-circuit's {count}"
                error = infidelity(run.result, unit(state))
            report(f"{name}, {n} qubits", run, error, comparison)


def textbook_split(n, start, exact, tol):
    """Strang's formula with whole transforms and exact diagonals, in the fewest steps."""
    grid = WELL.grid(n)
    x, k = np.asarray(grid), 2 * np.pi * np.fft.fftfreq(2**n)
    potential, kinetic = x**4 - 3 * x**2, 2 * np.sin(k / 2) ** 2 / grid.h**2
    for steps in itertools.count(1):
        u, half = start, np.exp(-0.5j * potential / steps)
        for _ in range(steps):
            u = half * np.fft.ifft(np.exp(-1j * kinetic / steps) * np.fft.fft(half * u))
        if np.linalg.norm(u - exact) <= tol:
            break
    step, fourier = QuantumCircuit(n), synth_qft_full(n, do_swaps=False)
    step.append(DiagonalGate(half**2), range(n))
    step.compose(fourier, inplace=True)
    step.append(DiagonalGate(np.exp(-1j * kinetic / steps)), range(n)[::-1])
    step.compose(fourier.inverse(), inplace=True)
    return steps * cnots(step)


def evolution():
    """The error is simulated on up to 12 qubits, and past that it is the circuit's own figure."""
    for n in (8, 12, 20, 28, 40):
        state = pt.MPS.from_function(lambda x: np.exp(-2 * (x - 1) ** 2), WELL.grid(n))
        run = measure(lambda n=n, s=state: pt.evolution_circuit(WELL.discretize(n), 1, state=s))
        comparison, error = f"{cnots(run.result)} CNOTs", run.result.metadata["error"]
        if n <= 12:
            levels, vectors = np.linalg.eigh(pt.decompose(WELL.discretize(n)).to_matrix())
            exact = vectors @ (np.exp(-1j * levels) * (unit(state) @ vectors))
            moved = Statevector(unit(state)).evolve(transpiled(run.result)).data
            textbook = textbook_split(n, unit(state), exact, 1e-3)
            comparison += f" against the textbook's {textbook}; it reports {error:.1e}"
            error = np.linalg.norm(moved - exact)
        report(f"packet in a double well, {n} qubits", run, error, comparison)
    for name, q in [
        ("quartic", lambda x, y: (x * x + y * y) / 2 + x * x * y * y / 10),
        ("sin(x y)", lambda x, y: (x * x + y * y) / 2 + np.sin(x * y)),
    ]:
        box = pt.EllipticProblem(p=0.5, q=q, box=[(-6, 6)] * 2)
        state = pt.MPS.from_function(
            lambda x, y: np.exp(1j * y - ((x - 1) ** 2 + y * y) / 2), box.grid(14)
        )
        run = measure(
            lambda b=box, s=state: pt.evolution_circuit(b.discretize(14), 1, tol=1e-2, state=s)
        )
        error = run.result.metadata["error"]
        report(
            f"2D well, coupled by {name}, 14 + 14 qubits", run, error, f"{cnots(run.result)} CNOTs"
        )


def shots_needed(plan, state, error=1e-3):
    """From the exact spread of each circuit's outcomes, with the plan's own shares."""
    shares, vector, variance = np.array(plan.shots(10**9, state=state)) / 1e9, unit(state), 0
    for group, share in zip(plan.groups, shares, strict=True):
        image = group @ vector
        variance += np.linalg.norm(image - np.vdot(vector, image) * vector) ** 2 / share
    return variance / error**2


def shots():
    """The error is that of the estimate from simulated shots."""
    rng = np.random.default_rng(0)
    for n in (6, 10, 14):
        spectrum, operator = pt.solve(WELL, n), WELL.discretize(n)
        state, run = spectrum.states[0], measure(lambda op=operator: pt.measurement_plan(op))
        ours, counts = shots_needed(run.result, state), []
        for circuit, count in zip(
            run.result.circuits, run.result.shots(round(ours), state=state), strict=True
        ):
            chances = Statevector(unit(state)).evolve(circuit.remove_final_measurements(False))
            counts.append(dict(enumerate(rng.multinomial(count, chances.probabilities()))))
        error = abs(run.result.estimate(counts).mean - spectrum.values[0])
        theirs = shots_needed(pt.decompose(operator).measurement_plan(), state)
        report(
            f"ground energy, {n} qubits", run, error, f"{ours:.2g} shots; Pauli groups {theirs:.2g}"
        )


def encodings():
    from fable import fable

    circuit, factor = fable(pt.decompose(pt.laplacian(6)).to_matrix(), 0)
    print(f"    FABLE, 6 qubits: {cnots(circuit)} CNOTs, scale {factor * 2**6:.0f}")
    smooth = pt.SturmLiouville(p=lambda x: 2 + np.sin(3 * x), q=np.exp, interval=(0, 1))
    # On a fine grid, a stencil's norm is four times its largest coupling.
    for name, operator, norm in [
        ("Laplacian, 6 qubits", pt.laplacian(6), 4),
        ("Laplacian, 28 qubits", pt.laplacian(28), 4),
        ("p = 2 + sin(3 x), q = exp(x), 28 qubits", smooth.discretize(28), 12 * 4.0**28),
    ]:
        run = measure(lambda op=operator: pt.block_encoding(op))
        circuit, scale, error = run.result
        helpers = circuit.num_qubits - operator.num_qubits
        counts = f"{cnots(circuit)} CNOTs, {circuit.count_ops()['cx']} as built"
        comparison = f"{counts}, {helpers} helpers, scale {scale / norm:.3f} norms"
        report(name, run, error, comparison)


def lithium_hydride():
    """In the STO-3G basis at 1.45 angstroms, from the data that OpenFermion ships."""
    import openfermion

    path = Path(openfermion.config.DATA_DIRECTORY) / "H1-Li1_sto-3g_singlet_1.45"
    operator = openfermion.MolecularData(filename=str(path)).get_molecular_hamiltonian()
    return pt.PauliSum.from_openfermion(openfermion.jordan_wigner(operator)).real


def molecules():
    lih = lithium_hydride()
    for (name, s), order in itertools.product(
        [("4x4 Hubbard", hubbard_sum(4, 4)), ("LiH", lih)], (1, 2)
    ):
        synthesis = SuzukiTrotter(order=order)
        theirs = QuantumCircuit(s.num_qubits)
        theirs.append(PauliEvolutionGate(s.to_qiskit(), 0.1, synthesis=synthesis), theirs.qubits)
        print(f"{name}, one step of order {order}\n    Qiskit: {cnots_and_depth(theirs)}")
        for strategy, controlled in itertools.product(("xor", "shallow"), (False, True)):
            ours = s.evolution_circuit(0.1, order=order, strategy=strategy, controlled=controlled)
            print(f"    {strategy}{', controlled' * controlled}: {cnots_and_depth(ours)}")
    print(f"LiH, order 1, by control(): {cnots(lih.evolution_circuit(0.1, order=1).control())}")
    ground = scipy.sparse.linalg.eigsh(lih.to_matrix(sparse=True), 1, which="SA")[1][:, 0]
    for strategy in ("xor", "fewest", "qubitwise"):
        plan = lih.measurement_plan(strategy=strategy)
        count = shots_needed(plan, pt.MPS.from_dense(ground))
        print(f"LiH to 1e-3, {strategy}: {len(plan.circuits)} circuits, {count:.2g} shots")


if __name__ == "__main__":
    header("Circuits")
    run_parts(states, evolution, shots, encodings, molecules)
