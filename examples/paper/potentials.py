"""Quadratic, quartic and random potentials, against bond dimension, strength and qubit count."""

import itertools

import numpy as np

import paulitrain as pt
from common import BOX, HBAR2_2M, PAPER, electron, exact_levels, infidelities, short, value_errors

COLOURS = {"quadratic": "C1", "quartic": "C0", "random": "C2"}


def potential(kind, strength, n):
    if kind == "random":
        return strength * np.random.default_rng(0).standard_normal(2**n)
    return strength * np.asarray(BOX.grid(n)) ** {"quadratic": 2, "quartic": 4}[kind]


def scan(run, label, xs, curves):
    """Ground-state errors. Each curve maps x to (strength, max_bond)."""
    n = run.size(10, 5)
    paper = PAPER | {"stages": run.size([4, 6, 8], [4]), "steps": run.size(20_000, 100)}
    figure, axes = run.figure(2, 2, sharex=True, sharey="col")
    results = {}
    for row, (name, options) in zip(
        axes, {"paper's settings": paper, "defaults": {}}.items(), strict=True
    ):
        for kind, ((title, point), style) in itertools.product(
            COLOURS, list(zip(curves.items(), ["-", "--"], strict=False))
        ):
            errors = []
            for strength, bond in map(point, xs):
                q = potential(kind, strength, n)
                values, vectors = exact_levels(q, n, 1)
                found = pt.solve(electron(q), n, max_bond=bond, **options)
                errors.append(
                    [infidelities(found.states, vectors)[0], value_errors(found, values)[0]]
                )
            for ax, curve in zip(row, np.transpose(errors), strict=True):
                ax.loglog(
                    xs, curve, style, marker=".", color=COLOURS[kind], label=f"{kind}, {title}"
                )
            results[f"{name}, {kind}, {title}: infidelity, energy error"] = {
                x: list(map(short, pair)) for x, pair in zip(xs, errors, strict=True)
            }
        row[0].set(title=name, ylabel="infidelity")
        row[1].set(title=name, ylabel="relative energy error")
    for ax in axes[1]:
        ax.set_xlabel(label)
        ax.set_xticks(xs, [str(x) for x in xs])
        ax.set_xticks([], minor=True)
    axes[1, 1].legend(fontsize="x-small")
    run.save(figure)
    return results


def against_bond(run):
    curves = {f"{g} eV": lambda bond, g=g: (g, bond) for g in run.size((2, 10), [2])}
    return scan(run, "bond dimension", run.size([2, 4, 8, 12, 20, 32], [4]), curves)


def against_strength(run):
    strengths = run.size([1, 10, 100, 1000, 10_000], [10])
    return scan(run, "strength in eV", strengths, {"bond 20": lambda g: (g, 20)})


def truncation(run):
    counts = run.size([4, 6, 8, 9, 10], [4])
    cases = run.size([(5, 30), (5, 10), (10, 20), (2, 20)], [(5, 2)])
    figure, axes = run.figure(2, 3, sharex=True, sharey=True)
    titles = "sum of strings", "step, paper's settings", "step, default settings"
    results = {}
    for kind, ((strength, bond), style) in itertools.product(
        ("quadratic", "random"), list(zip(cases, ["-", "--", "-.", ":"], strict=False))
    ):
        rows = []
        for n in counts:
            terms = pt.decompose(electron(potential(kind, strength, n)).discretize(n))
            unit, samples = BOX.grid(n).h ** 2 / HBAR2_2M, run.size(50, 2)
            rows.append([pt.summation_error(terms, max_bond=bond)])
            for dt, order in [(0.1, 1), (0.01, 2)]:
                options = {"order": order, "max_bond": bond, "samples": samples}
                rows[-1].append(pt.propagator_error(terms, dt * unit, **options))
        name = f"{kind}, {strength} eV, bond {bond}"
        for ax, curve in zip(axes.flat, np.transpose(rows).reshape(6, -1), strict=True):
            ax.semilogy(counts, curve, style, color=COLOURS[kind], label=name)
        results[f"{name}, {n} qubits: norm change, true error"] = {
            title: list(map(short, pair)) for title, pair in zip(titles, rows[-1], strict=True)
        }
    for title, (top, bottom) in zip(titles, axes.T, strict=True):
        top.set_title(title)
        bottom.set_xlabel("qubits")
    axes[0, 0].set_ylabel("change of norm (the paper's)")
    axes[1, 0].set_ylabel("true error")
    axes[0, 2].legend(fontsize="x-small")
    run.save(figure)
    return results
