"""Sampling a Spectrum for its plots."""

from typing import TYPE_CHECKING, Any

import numpy as np

from paulitrain._checks import Array, check_choice, check_int
from paulitrain.plot import spectra

if TYPE_CHECKING:
    from paulitrain.solvers.spectrum import Spectrum


def _window(spectrum: "Spectrum", axis: int, chosen: list[int], count: int) -> Array:
    """Positions over the stretch that holds the chosen states, and closely within each."""
    own = spectrum._axes[axis]
    supports = own.supports[spectrum.indices[chosen, axis]]
    margin = 0.1 * np.ptp(supports)
    a, b = own.grid.interval
    even: Array = np.linspace(
        max(a, supports.min() - margin), min(b, supports.max() + margin), count
    )
    if len(spectrum._axes) > 1:
        return even
    return np.union1d(even, np.linspace(supports[:, 0], supports[:, 1], count // 8))


def _density(spectrum: "Spectrum", level: int, windows: list[Array]) -> Array:
    """Over the first two axes, with each later one held where the state is largest."""
    lines = [
        axis.interpolate(factor, x) ** 2
        for axis, factor, x in zip(spectrum._axes, spectrum._factors(level), windows, strict=True)
    ]
    scale = spectrum._scales[level] ** 2 * np.prod([line.max() for line in lines[2:]])
    return np.outer(scale * lines[0], lines[1])


def _convergence(spectrum: "Spectrum", ax: Any, chosen: list[int]) -> Any:
    history = spectrum.history
    names = [f"{s.size} cells" if s.method == "cells" else f"{s.num_qubits}" for s in history]
    names = [
        "sweeps" if s.method == "dmrg" else name for s, name in zip(history, names, strict=True)
    ]
    if len(spectrum._axes) > 1:
        raise ValueError("kind='convergence' is for one dimension; solve each axis to see its own")
    final = spectrum.values[chosen]
    distances = np.abs(np.array([stage.values[chosen] for stage in history]) - final)
    distances = np.maximum(distances, spectrum.errors[chosen])
    scales = np.maximum(np.abs(final), max(1e-3 * np.abs(spectrum.values).max(), 1e-300))
    ax = spectra.convergence(ax, names, distances / scales, [f"level {i}" for i in chosen])
    if history[0].method == "ite":
        ax.set_xlabel("qubits of the stage")
    return ax


def draw(spectrum: "Spectrum", ax: Any, kind: str, levels: Any) -> Any:
    check_choice("kind", kind, ("states", "convergence"))
    count, dimensions = spectrum.indices.shape
    if levels is None:
        levels = range(min(count, 8 if dimensions == 1 else 4))
    chosen = sorted({check_int("levels", i, 0, count - 1) for i in np.ravel(levels)})
    if not chosen:
        raise ValueError("levels is empty")
    if kind == "convergence":
        return _convergence(spectrum, ax, chosen)
    if dimensions == 1:
        x = _window(spectrum, 0, chosen, 1200)
        curves = np.array([spectrum.eigenfunction(i)(x) for i in chosen])
        return spectra.levels(
            ax, x, curves, spectrum.values[chosen], chosen, spectrum._axes[0].potential
        )
    windows = [_window(spectrum, axis, chosen, 241) for axis in range(dimensions)]
    images = [_density(spectrum, level, windows) for level in chosen]
    titles = [f"{tuple(spectrum.indices[i].tolist())}: {spectrum.values[i]:.6g}" for i in chosen]
    return spectra.densities(ax, images, [*windows[0][[0, -1]], *windows[1][[0, -1]]], titles)
