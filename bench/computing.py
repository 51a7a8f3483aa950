"""Transforms, functions, linear systems and time in trains, beside SeeMPS and TeNPy.

Usage: computing.py [transforms] [functions] [systems] [quench] [hubbard]
"""

import functools
import logging
import warnings

import numpy as np
import scipy.sparse.linalg
import seemps
import tenpy
from seemps.analysis import cross
from seemps.analysis.expansion import ChebyshevExpansion
from seemps.analysis.mesh import Mesh, RegularInterval, mps_to_mesh_matrix
from seemps.solve import dmrg_solve
from seemps.state import DEFAULT_STRATEGY, Simplification
from tenpy.algorithms.tdvp import TwoSiteTDVPEngine
from tenpy.algorithms.tebd import QRBasedTEBDEngine, TEBDEngine

import paulitrain as pt
from harness import best_of, header, measure, report, run_parts
from trains import heisenberg

QUBITS = 40
UNIT = pt.SturmLiouville(interval=(0, 1))
GRID = UNIT.grid(QUBITS)
NODES = np.random.default_rng(0).integers(2**QUBITS, size=4000)
SIMPLIFICATIONS = "CANONICAL_FORM", "VARIATIONAL"


def to_seemps(state):
    return seemps.state.MPS([core.copy() for core in state.cores])


def strategy(tol, simplification):
    """Its tolerances are squared errors, for each bond."""
    return DEFAULT_STRATEGY.replace(
        tolerance=tol**2,
        simplification_tolerance=tol**2,
        simplify=getattr(Simplification, simplification),
    )


def distance(state, exact):
    return (
        pt.MPS(state if not isinstance(state, pt.MPS) else state.cores) - exact
    ).norm() / exact.norm()


def misfit(state, exact):
    """At some nodes."""
    values = (state if isinstance(state, pt.MPS) else pt.MPS(state)).at(NODES)
    return np.linalg.norm(values - exact) / np.linalg.norm(exact)


def compare(work, run, error, peer_seconds, peer="SeeMPS"):
    report(work, run, error, f"{peer_seconds / run.seconds:.1f}x {peer}")


def product_state(bits):
    return pt.MPS([np.eye(2)[bit].reshape(1, 2, 1) for bit in bits])


def transform(name, f, tol=1e-10):
    """Errors are against our transform at 1e-14, which some direct sums check."""
    state = pt.MPS.from_function(f, GRID)
    exact, theirs = pt.fourier(state, tol=1e-14), to_seemps(state)
    for k in exact.sample(3, seed=0).tolist():
        turns = [k * 2**bit % 2**QUBITS / 2**QUBITS for bit in reversed(range(QUBITS))]
        wave = pt.MPS([np.exp([[[0], [2j * np.pi * turn]]]) / np.sqrt(2) for turn in turns])
        assert abs(wave.inner(state) - exact.at(k)) < 1e-12 * state.norm()

    def qft(cut, simplification):
        return seemps.qft.qft_flip(seemps.qft.qft(theirs, strategy(cut, simplification)))

    settings = [(cut, how) for cut in (1e-10, 1e-11, 1e-12, 1e-13) for how in SIMPLIFICATIONS]
    peer = best_of(qft, settings, functools.partial(distance, exact=exact), tol)
    run = measure(lambda: pt.fourier(state, tol=tol), 2)
    compare(f"fourier of {name}", run, distance(run.result, exact), peer)


def transforms():
    transform("a packet", lambda x: np.exp(-200 * (x - 0.5) ** 2 + 300j * x))
    transform("a chirp", lambda x: np.exp(2000j * x**2))
    transform("a chirped packet", lambda x: np.exp(-200 * (x - 0.5) ** 2 + 2000j * x**2))


def cross_settings(tols):
    return [(method, tol) for method in ("dmrg", "maxvol", "greedy") for tol in tols]


def by_cross(black_box, method, tol):
    options = {"tol": tol, "max_time": 5, "rng": np.random.default_rng(0)}
    kinds = {
        "dmrg": functools.partial(
            cross.CrossStrategyDMRG, strategy=strategy(tol / 30, "CANONICAL_FORM")
        ),
        "maxvol": functools.partial(cross.CrossStrategyMaxvol, rank_kick=(1, 4)),
        "greedy": functools.partial(cross.CrossStrategyGreedy, pivot_tol=tol),
    }
    return cross.cross_interpolation(black_box(), kinds[method](**options)).mps


def oscillating(name, f):
    def load(method, tol):
        mesh = Mesh([RegularInterval(GRID[0], GRID[-1], 2**QUBITS, endpoint_right=True)])
        box = cross.BlackBoxLoadMPS
        return by_cross(
            lambda: box(f, mesh, mps_to_mesh_matrix([QUBITS]), [2] * QUBITS), method, tol
        )

    run, error_of = (
        measure(lambda: pt.MPS.from_function(f, GRID), 2),
        functools.partial(misfit, exact=f(GRID[NODES])),
    )
    u, error = run.result, error_of(run.result)
    # The rounding of x leaves an error of some 3e-10, so three times ours counts as equal.
    compare(
        f"from_function of {name}",
        run,
        error,
        best_of(load, cross_settings([1e-7, 1e-8]), error_of, 3 * error),
    )

    def exponential(method, tol):
        if method == "Chebyshev":
            series = ChebyshevExpansion.project(np.exp, -2.0, 2.0, 18)
            return series.to_mps(to_seemps(u), strategy=strategy(tol, "CANONICAL_FORM"))
        box = functools.partial(cross.BlackBoxComposeMPS, lambda v: np.exp(v[0]), [to_seemps(u)])
        return by_cross(box, method, tol)

    run, error_of = (
        measure(lambda: np.exp(u), 2),
        functools.partial(misfit, exact=np.exp(u.at(NODES))),
    )
    settings = [*cross_settings([1e-10]), ("Chebyshev", 1e-11), ("Chebyshev", 1e-13)]
    compare(
        "  exp of it", run, error_of(run.result), best_of(exponential, settings, error_of, 1e-10)
    )

    with warnings.catch_warnings():
        # The equation magnifies the round-off of the source to about the default tolerance.
        warnings.simplefilter("ignore")
        run = measure(lambda: pt.steady_state(UNIT, u + 1), 2)
        plain = measure(lambda: pt.steady_state(UNIT, lambda x: f(x) + 1, num_qubits=QUBITS), 2)
    error = np.abs(run.result(GRID[NODES]) / plain.result(GRID[NODES]) - 1).max()
    report(
        "  steady_state with 1 + it as the source",
        run,
        error,
        f"{plain.seconds:.2f} s as a function",
    )


def functions():
    oscillating("a sine", lambda x: np.sin(2e6 * np.pi * x))
    oscillating("a modulated sine", lambda x: np.sin(2e6 * np.pi * x) * np.exp(-4 * (x - 0.5) ** 2))


def system(shift, tol=1e-8):
    """The chain's lowest level is -17.5."""
    operator, rhs = heisenberg(QUBITS) / 4 + shift, product_state([0, 1] * (QUBITS // 2))
    mpo = pt.MPO.from_pauli(operator, tol=1e-14)
    theirs = seemps.operators.MPO([core.copy() for core in mpo.cores])

    def residual(state):
        return distance(mpo @ (state if isinstance(state, pt.MPS) else pt.MPS(state)), rhs)

    def solve(method, cut):
        cuts = strategy(cut, "CANONICAL_FORM")
        return dmrg_solve(theirs, to_seemps(rhs), None, 8, 0, tol, cuts, method)[0]

    settings = [(method, cut) for method in ("cg", "bicgstab") for cut in (1e-9, 3e-10, 1e-10)]
    run = measure(lambda: pt.solve_linear(mpo, rhs, tol=tol), 2)
    peer = best_of(solve, settings, residual, tol)
    compare(f"Heisenberg chain + {shift}, as a system", run, residual(run.result.state), peer)


def systems():
    system(40)
    system(22)


def tenpy_run(model, bits, time, engine, steps, cut, max_bond):
    logging.getLogger("tenpy").setLevel(logging.ERROR)
    sites = model.lat.mps_sites()
    psi = tenpy.MPS.from_product_state(sites, bits, unit_cell_width=len(sites))
    options = {"dt": time / steps, "N_steps": steps, "max_trunc_err": 1.0}
    options["trunc_params"] = {"chi_max": max_bond, "svd_min": cut}
    if engine is not TwoSiteTDVPEngine:
        options["order"] = "4_opt"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        engine(psi, model, options).run()
    return psi


def tenpy_cores(psi, labels):
    order = [psi.sites[0].state_labels[label] for label in labels]
    return [psi.get_B(i).transpose(["vL", "p", "vR"]).to_ndarray()[:, order] for i in range(psi.L)]


def quench(n=50, time=2.0, max_bond=100):
    """Spins of 1/2 from the Neel state. The reference is TeNPy's, with far shorter steps."""

    def peer(conserve, engine, steps, cut, bond=max_bond):
        model = tenpy.SpinChain({"L": n, "Jx": 1, "Jy": 1, "Jz": 1, "conserve": conserve})
        psi = tenpy_run(model, ["up", "down"] * (n // 2), time, engine, steps, cut, bond)
        return pt.MPS(tenpy_cores(psi, ["up", "down"]))

    exact = peer("Sz", TEBDEngine, 40, 1e-11, 150)
    error_of, start = functools.partial(distance, exact=exact), product_state([0, 1] * (n // 2))
    for tol, counts, cut in ((3e-4, (8, 9, 10), 1e-6), (1e-5, (16, 17, 18), 1e-8)):
        run = measure(
            lambda tol=tol: pt.evolve(heisenberg(n) / 4, start, time, tol=tol, max_bond=max_bond)[
                0
            ],
            2,
        )
        error = error_of(run.result)
        settings = [(TEBDEngine, steps, cut) for steps in counts]
        others = [(QRBasedTEBDEngine, counts[-1], cut), (TwoSiteTDVPEngine, counts[0], cut)]
        plain = best_of(functools.partial(peer, None), settings + others, error_of, error)
        symmetric = best_of(functools.partial(peer, "Sz"), settings, error_of, error)
        compare(f"quench of {n} spins, tol={tol:g}", run, error, plain, "TeNPy")
        ratio, reported = symmetric / run.seconds, run.result.truncation_error
        print(f"    it reports {reported:.1e}; {ratio:.1f}x TeNPy with Sz")


def hubbard_sum(rows, columns, repulsion=4.0):
    """With hops of 1, by the Jordan-Wigner map. Each site has a qubit for each spin."""
    n, terms = 2 * rows * columns, {}
    for site in range(rows * columns):
        for letters, sign in (("ZZ", 1), ("ZI", -1), ("IZ", -1), ("II", 1)):
            label = ("II" * site + letters).ljust(n, "I")
            terms[label] = terms.get(label, 0) + sign * repulsion / 4
        steps = [1] * (site % columns < columns - 1) + [columns] * (site < (rows - 1) * columns)
        for step in steps:
            for label in (
                "I" * first + a + "Z" * (2 * step - 1) + a
                for first in (2 * site, 2 * site + 1)
                for a in "XY"
            ):
                terms[label.ljust(n, "I")] = -0.5
    return pt.PauliSum.from_list(terms)


def hubbard(sites=20, max_bond=64):
    """From alternating spins, to t = 1. The chain's reference is TeNPy's, at a bond of 600."""
    operator, start = hubbard_sum(2, 3), product_state([1, 0, 0, 1] * 3)
    run = measure(lambda: pt.evolve(operator, start, 1.0)[0])
    matrix = -1j * operator.to_matrix(sparse=True)
    peer = measure(lambda: scipy.sparse.linalg.expm_multiply(matrix, start.to_dense() + 0j))
    error = np.linalg.norm(run.result.to_dense() - peer.result)
    compare("2 x 3 Hubbard model", run, error, peer.seconds, "SciPy's expm_multiply")

    def chain(steps, cut, bond=max_bond):
        model = tenpy.FermiHubbardChain({"L": sites, "t": 1.0, "U": 4.0})
        psi = tenpy_run(model, ["up", "down"] * (sites // 2), 1.0, TEBDEngine, steps, cut, bond)
        cores = []
        for core in tenpy_cores(psi, ["empty", "down", "up", "full"]):
            first, second = np.linalg.qr(core.reshape(2 * len(core), -1))
            cores += [first.reshape(len(core), 2, -1), second.reshape(len(second), 2, -1)]
        return pt.MPS(cores)

    error_of = functools.partial(distance, exact=chain(12, 1e-7, 600))
    operator, start = hubbard_sum(1, sites), product_state([1, 0, 0, 1] * (sites // 2))
    with warnings.catch_warnings():
        # This bond cannot reach the default tolerance.
        warnings.simplefilter("ignore")
        run = measure(lambda: pt.evolve(operator, start, 1.0, max_bond=max_bond)[0], 2)
    error = error_of(run.result)
    peer = best_of(chain, [(steps, 1e-5) for steps in (4, 6, 10)], error_of, error)
    compare(
        f"1 x {sites} Hubbard chain, bond {max_bond}", run, error, peer, "TeNPy with symmetries"
    )
    print(f"    it reports {run.result.truncation_error:.1e}")


if __name__ == "__main__":
    header("Computing in trains")
    run_parts(transforms, functions, systems, quench, hubbard)
