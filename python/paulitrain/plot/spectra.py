"""Pictures of levels, densities and convergence."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from paulitrain._checks import Array, import_optional


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return import_optional("matplotlib.pyplot", "matplotlib").subplots(layout="constrained")[1]


def _depth(x: Array, curve: Array, value: float, potential: Array) -> float:
    """How far the well reaches below a level. A singular one counts only as deep as it is felt."""
    weights = np.gradient(x) * np.abs(curve / np.abs(curve).max()) ** 2
    kinetic = value - np.average(np.interp(x, *potential), weights=weights)
    # A smooth well is two or three kinetic energies deep.
    return float(min(value - potential[1].min(), 4 * abs(kinetic)))


def levels(ax: Any, x: Array, curves: Array, values: Array, names: Array, potential: Array) -> Any:
    """Each curve about its own level, over the potential (rows x and height).

    The imaginary part of a curve is dashed.
    """
    labels = [
        f"{name}: {value:.6g}"
        for name, value in zip(names, np.real_if_close(values, 1e4), strict=True)
    ]
    ax, values = _axes(ax), values.real
    depth = _depth(x, curves[0], values[0], potential)
    span = np.ptp(values) if np.ptp(values) > 1e-3 * abs(depth) else abs(depth)
    span = max(span, 1e-14 * abs(values[0])) or 1.0
    height = 0.45 * span / max(2, len(values) - 1)
    low = values[0] - min(max(depth, 0), 1.5 * span) - 0.05 * span
    low, high = min(low, values[0] - 1.3 * height), values[-1] + 2 * height
    clipped = np.clip(potential[1], low - span, high + span)
    ax.fill_between(potential[0], low - span, clipped, color="0.92", linewidth=0)
    ax.plot(potential[0], clipped, color="0.45", linewidth=1, label="q / w")
    for curve, value, label in zip(curves, values, labels, strict=True):
        scaled = height * curve / np.abs(curve).max()
        (line,) = ax.plot(x, value + scaled.real, label=label)
        if np.iscomplexobj(curve):
            ax.plot(x, value + scaled.imag, color=line.get_color(), linewidth=1, linestyle="--")
        ax.axhline(value, color=line.get_color(), linewidth=0.6, linestyle=":")
    ax.set(xlim=(x[0], x[-1]), ylim=(low, high), xlabel="x", ylabel="eigenvalue")
    if len(values) <= 12:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, reverse=True)
    return ax


def panels(ax: Any, count: int, columns: int) -> tuple[Any, list[Any]]:
    """The axes, and so many panels that are tiled inside it. One panel is the axes itself."""
    ax, rows = _axes(ax), -(-count // columns)
    if count == 1:
        return ax, [ax]
    ax.set_axis_off()
    corners = (
        ((i % columns + 0.17) / columns, (rows - 1 - i // columns + 0.17) / rows)
        for i in range(count)
    )
    return ax, [ax.inset_axes((*corner, 0.78 / columns, 0.68 / rows)) for corner in corners]


def densities(
    ax: Any, images: Sequence[Array], extent: Sequence[float], titles: Sequence[str]
) -> Any:
    """Images indexed (x, y)."""
    columns = int(np.ceil(np.sqrt(len(images))))
    ax, tiles = panels(ax, len(images), columns)
    for i, (panel, image, title) in enumerate(zip(tiles, images, titles, strict=True)):
        panel.imshow(image.T, origin="lower", extent=extent, aspect="auto", cmap="magma", vmin=0)
        panel.set_title(title, fontsize="medium")
        panel.set(xlabel="x" * (i >= len(images) - columns), ylabel="y" * (i % columns == 0))
    return ax


def note(ax: Any, text: str) -> None:
    """Above the top right corner. It is the only title there, so a user's own can join it."""
    ax.set_title(text, loc="right", fontsize="small", color="0.35")


def convergence(ax: Any, stages: Sequence[str], errors: Array, names: Sequence[str]) -> Any:
    """errors[stage, curve]."""
    ax = _axes(ax)
    ax.semilogy(np.maximum(errors, 1e-17), marker="o", label=names if len(names) > 1 else names[0])
    ax.set_xticks(range(len(stages)), stages, fontsize="small")
    ax.set(xlabel="stage", ylabel="relative eigenvalue error")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    return ax
