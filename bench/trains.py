"""Products of trains, and DMRG, beside quimb and TeNPy."""

import logging
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import paulitrain as pt
from harness import header, measure, report, run_parts

# The open chain of 60 sites, as the sum of XX + YY + ZZ, at bond 100.
HEISENBERG_ENERGY = -105.61206058689


def random_train(kind, bond, least=-1.0, n=30):
    """Entries are uniform from `least` to 1. With a larger mean, spectra decay faster."""
    rng, sites = np.random.default_rng(bond), (2,) if kind is pt.MPS else (2, 2)
    bonds = [1, *[bond] * (n - 1), 1]
    train = kind([rng.uniform(least, 1, (bonds[i], *sites, bonds[i + 1])) for i in range(n)])
    return train / train.norm()


def product(least, max_bond=64):
    operator, state = random_train(pt.MPO, 12, least), random_train(pt.MPS, 64, least)
    exact, a, b = operator @ state, operator.to_quimb(), state.to_quimb()

    def error(result):
        return (result - exact).norm() / exact.norm()

    run = measure(lambda: operator.apply(state, max_bond=max_bond), 7)
    claim = f"it reports {run.result.truncation_error:.3g} for {error(run.result):.3g}"
    report(f"MPO.apply, entries from {least} to 1", run, error(run.result), claim)
    peers = {"exact product, then compress": lambda: (operator @ state).compress(max_bond=max_bond)}
    for method in ("src", "src-oversample", "srcmps", "zipup"):
        peers[f"quimb {method}"] = lambda m=method: b.gate_with_mpo(
            a, method=m, max_bond=max_bond, cutoff=0.0
        )
    for name, call in peers.items():
        peer = measure(call, 3)
        found = error(pt.MPS.from_quimb(peer.result) if "quimb" in name else peer.result)
        report(f"  {name}", peer, found, f"{found:.3g}; {peer.seconds / run.seconds:.1f}x our time")


def products():
    """An MPO of bond 12 on an MPS of bond 64, with 30 sites, back to bond 64."""
    for least in (-1.0, -0.8, -0.5):
        product(least)


def threads():
    """One thread and two take turns, since the machine's speed drifts."""
    operator, state = random_train(pt.MPO, 12), random_train(pt.MPS, 64)
    large, chain = random_train(pt.MPS, 400), heisenberg(30)
    calls = {
        "MPO.apply": (lambda: operator.apply(state, max_bond=64), 20),
        "exact product": (lambda: operator @ state, 5),
        "overlap at bond 400": (lambda: large.inner(large), 5),
        "rounding at bond 400": (lambda: large.compress(max_bond=200), 3),
        "expectation at bond 400": (lambda: chain.expectation(large), 3),
    }
    for name, (call, repeats) in calls.items():
        best = {1: np.inf, 2: np.inf}
        for count in list(best) * repeats:
            # This sets the default of OpenMP, and the threads of BLAS.
            with threadpool_limits(count):
                best[count] = min(best[count], measure(call, 1).seconds)
        print(f"{name:<46} {best[2]:9.3g} s  {best[1] / best[2]:.2f}x one thread")


def heisenberg(n):
    labels = (("I" * i + 2 * letter).ljust(n, "I") for letter in "XYZ" for i in range(n - 1))
    return pt.PauliSum.from_list(dict.fromkeys(labels, 1.0))


def tenpy_energy(n, max_bond, conserve, **options):
    from tenpy import MPS, SpinChain
    from tenpy.algorithms import dmrg

    logging.getLogger("tenpy").setLevel(logging.ERROR)
    model = SpinChain({"L": n, "Jx": 4, "Jy": 4, "Jz": 4, "conserve": conserve})
    start = MPS.from_lat_product_state(model.lat, [["up"], ["down"]])
    options |= {"trunc_params": {"chi_max": max_bond, "svd_min": 1e-10}, "max_S_err": 1.0}
    return dmrg.run(start, model, options)["E"]


def dmrg(n=60, max_bond=100):
    operator = heisenberg(n)
    with warnings.catch_warnings():
        # At this bond, the bound on the error may not reach the default tolerance.
        warnings.simplefilter("ignore")
        run = measure(lambda: pt.lowest_states(operator, max_bond=max_bond))
        error = abs(run.result.values[0] / HEISENBERG_ENERGY - 1)
        claim = f"{run.result.values[0]:.11f}, with errors of {run.result.errors[0]:.0e}"
        report(f"Heisenberg chain, {n} sites, bond {max_bond}", run, error, claim)
        settings = {
            "no symmetry": {"conserve": None},
            "Sz": {"conserve": "Sz"},
            "Sz, combined legs": {"conserve": "Sz", "combine": True},
            "Sz, combined, cut short": {"conserve": "Sz", "combine": True, "max_sweeps": 3},
        }
        for name, options in settings.items():
            peer = measure(lambda own=options: tenpy_energy(n, max_bond, **own), 1)
            error = abs(peer.result / HEISENBERG_ENERGY - 1)
            report(f"  TeNPy, {name}", peer, error, f"{peer.seconds / run.seconds:.1f}x our time")


if __name__ == "__main__":
    header("Trains")
    run_parts(products, threads, dmrg)
