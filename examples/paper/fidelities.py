"""The Laplacian's states, the gain from staging, and the anharmonic oscillator."""

import numpy as np

import paulitrain as pt
from common import BOX, PAPER, electron, exact_levels, infidelities, short, sines, value_errors

AXES = {"x": lambda x: 0.5 * x**2 + x**4, "y": lambda y: 5 * y**2 + 5 * y**4}


def laplacian_states(run):
    k, counts, shown = run.size((50, (6, 8, 20), 32), (3, (4, 5, 8), 3))
    figure, ((left, right),) = run.figure(1, 2, sharey=True)
    levels, results = np.arange(1, k + 1), {}

    def draw(ax, label, states, n):
        lost = infidelities(states, sines(n, k))
        ax.semilogy(levels, lost, ".", label=label)
        results[f"{ax.get_title()}, {label}: infidelity of state {shown}"] = short(lost[shown - 1])

    left.set(title="paper's settings", xlabel="state", ylabel="infidelity")
    right.set(title="defaults", xlabel="state")
    for last, n in enumerate(counts, 1):
        spectrum = pt.solve(BOX, n, k, stages=counts[:last], steps=[5000, 5000, 10][:last], **PAPER)
        draw(left, f"{n} qubits", spectrum.states, n)
        draw(right, f"{n} qubits", pt.solve(BOX, n, k, method="ite").states, n)
    # The paper's own last stage: refined states, with no Rayleigh-Ritz step to mix them.
    coarse = pt.solve(BOX, counts[1], k).states
    refined = [pt.refine(state, n - counts[1], scheme="paper") for state in coarse]
    draw(left, f"{counts[1]} to {n}, refined only", refined, n)
    left.legend(fontsize="small")
    right.legend(fontsize="small")
    run.save(figure)
    return results


def staging(run):
    """Each point is a run of its own, which asks for the same number of steps in every stage."""
    n = run.size(10, 6)
    routes = run.size([(4, 6, 10), (6, 10), (10,)], [(4, 6), (6,)])
    settings = {"paper's settings": PAPER, "defaults": {"method": "ite"}}
    figure, axes = run.figure(2, 4, sharex=True, sharey=True)
    results = {}
    for row, (name, options) in zip(axes, settings.items(), strict=True):
        needed = {}
        for stages in routes:
            totals, curves, steps = [], [], 4 ** (stages[0] - 4)
            while not curves or (curves[-1].max() > 0.01 and steps < 2**26):
                spectrum = pt.solve(BOX, n, 4, stages=stages, steps=steps, **options)
                totals.append(sum(stage.steps for stage in spectrum.history))
                curves.append(infidelities(spectrum.states, sines(n, 4)))
                steps *= run.size(2, 32)
            route = "-".join(map(str, stages))
            needed[route] = totals[-1]
            for ax, curve in zip(row, np.transpose(curves), strict=True):
                ax.loglog(totals, curve, marker=".", label=route)
        results[f"{name}: steps to fidelity 0.99"] = needed
        results[f"{name}: saving"] = short(needed[str(n)] / min(needed.values()))
        row[0].set_ylabel(f"infidelity, {name}")
        for ax in row:
            ax.axhline(0.01, color="0.5", linestyle=":")
    for level, (top, bottom) in enumerate(axes.T):
        top.set_title(f"level {level}")
        bottom.set_xlabel("cumulative steps")
    axes[0, 0].legend(title="stages")
    run.save(figure)
    return results


def densities(run):
    problems = [electron(q) for q in AXES.values()]
    figure, (axes,) = run.figure(1, 2)
    figure.set_size_inches(11, 5.5)
    n, huge = run.size((10, 20), (5, 12))
    spectra = {
        f"paper's settings, {n} qubits a side": pt.solve_separable(
            problems, n, 4, stages=run.size([6, 8], [4]), steps=20_000, **PAPER
        ),
        f"defaults, {n} qubits a side": pt.solve_separable(problems, n, 4),
        f"defaults, {huge} qubits a side": pt.solve_separable(problems, huge, 4),
    }
    for ax, (name, spectrum) in zip(axes, list(spectra.items())[::2], strict=True):
        spectrum.plot(ax).set_title(f"{name} (eV, angstrom)")
    run.save(figure)
    return {f"{name}, eV": s.values.round(9).tolist() for name, s in spectra.items()}


def oscillator(run):
    n, k, stages = run.size((10, 50, [6, 8]), (6, 3, [4]))
    settings = {
        f"paper's settings, {steps} steps": PAPER | {"stages": stages, "steps": steps}
        for steps in run.size((5000, 10_000, 20_000), [500])
    }
    settings["defaults"] = {"method": "ite"}
    figure, axes = run.figure(2, 2, sharex=True)
    results = {}
    for (left, right), (axis, q) in zip(axes, AXES.items(), strict=True):
        values, vectors = exact_levels(q, n, k)
        for (name, options), marker in zip(settings.items(), "s^.o", strict=False):
            spectrum = pt.solve(electron(q), n, k, **options)
            errors = value_errors(spectrum, values), infidelities(spectrum.states, vectors)
            for ax, error in zip((left, right), errors, strict=True):
                ax.semilogy(error, marker, fillstyle="none", markersize=5, label=name)
            results[f"{axis}, {name}: worst energy error, infidelity"] = [
                short(e.max()) for e in errors
            ]
        left.set_ylabel(f"relative energy error, {axis}")
        right.set_ylabel(f"infidelity, {axis}")
    for ax in axes[1]:
        ax.set_xlabel("level")
    axes[0, 0].legend(fontsize="x-small")
    run.save(figure)
    return results
