"""Pictures and films of solutions: curves, maps, and slices through three dimensions."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from paulitrain._checks import TINY, Array, check_choice, import_optional
from paulitrain.plot.maps import NAMES, draw_map
from paulitrain.plot.spectra import panels

_PARTS: dict[str, tuple[Callable[[Array], Array], str]] = {
    "real": (np.real, "Re u"),
    "imag": (np.imag, "Im u"),
    "abs": (np.abs, "|u|"),
    "density": (lambda u: np.abs(u) ** 2, "|u|\N{SUPERSCRIPT TWO}"),
}
_PIXELS = 361
# In three dimensions the peak is sought at this many places on each axis, in up to so many frames.
_PEAK_PLACES, _PEAK_FRAMES = 41, 8
# On an infinite interval, a curve is shown where it has this share of its peak.
_VISIBLE = 1e-4
_MARGIN = 0.05
# A transform's curve has so many points. Its map closes in so many times, in three dimensions from
# the third number of places on each axis.
_CURVE_POINTS, _ZOOMS, _ZOOM_PLACES = 1500, 2, 101
# A map has signed colours if both signs reach this share of its peak.
_SIGNED = 1e-3


class Curve(NamedTuple):
    x: Array  # enough to draw it by
    at: Callable[[Array], Array]
    is_unbounded: bool
    name: str = "x"


class Map(NamedTuple):
    box: Sequence[tuple[float, float]]
    # From the coordinates on each axis to the values on their product.
    on_product: Callable[[Sequence[Array]], Array]
    holes: Sequence[Sequence[tuple[float, float]]]
    names: Sequence[str] = NAMES


def _visible(lines: Sequence[Array], values: Array) -> list[tuple[float, float]]:
    """Return the box, on the product of some lines, that holds the visible squares."""
    places = np.nonzero(np.abs(values) ** 2 >= _VISIBLE * np.abs(values).max() ** 2)
    return [
        (x[max(at.min() - 1, 0)], x[min(at.max() + 1, len(x) - 1)])
        for x, at in zip(lines, places, strict=True)
    ]


def _in_wave_numbers(pictures: Sequence[Any]) -> list[Any]:
    """Name the axes so, and close in on what there is to see. A transform's range is far wider."""
    if isinstance(pictures[0], Curve):
        low, high = _range([np.array(_visible([c.x], c.at(c.x))) for c in pictures])
        k = np.linspace(low, high, _CURVE_POINTS)
        return [Curve(np.union1d(k, c.x.clip(low, high)), c.at, False, "k") for c in pictures]
    box = pictures[0].box
    for _ in range(_ZOOMS):
        lines = [np.linspace(a, b, _PIXELS if len(box) == 2 else _ZOOM_PLACES) for a, b in box]
        sizes = (np.abs(picture.on_product(lines)) for picture in pictures)
        box = _visible(lines, functools.reduce(np.maximum, sizes))
    return [p._replace(box=box, names=[f"$k_{name}$" for name in NAMES]) for p in pictures]


def _part(part: str | None, is_complex: bool) -> tuple[Callable[[Array], Array], str]:
    if part is None:
        return _PARTS["density"] if is_complex else (np.real, "u")
    check_choice("part", part, _PARTS)
    return _PARTS[part]


def _range(arrays: Sequence[Array]) -> tuple[float, float]:
    return min(float(a.min()) for a in arrays), max(float(a.max()) for a in arrays)


def _curves(
    ax: Any, curves: Sequence[Curve], part: str | None, rescale: bool
) -> Callable[[int], None]:
    samples = [curve.at(curve.x) for curve in curves]
    take, label = _part(part, any(map(np.iscomplexobj, samples)))
    heights = list(map(take, samples))
    (line,) = ax.plot(curves[0].x, heights[0])
    ax.set(xlabel=curves[0].name, ylabel=label)
    if curves[0].is_unbounded:
        pairs = zip(curves, map(np.abs, heights), strict=True)
        ax.set_xlim(_range([curve.x[size >= _VISIBLE * size.max()] for curve, size in pairs]))

    def show(index: int) -> None:
        line.set_data(curves[index].x, heights[index])
        low, high = _range(heights[index : index + 1] if rescale else heights)
        # A single curve leaves the limits free, for others to join it.
        if len(curves) > 1 and low < high:
            ax.set_ylim(low - _MARGIN * (high - low), high + _MARGIN * (high - low))

    return show


def _peak(maps: Sequence[Map]) -> list[float]:
    """Of equal peaks it is the nearest to the middle."""
    places = [np.linspace(a, b, _PEAK_PLACES + 2)[1:-1] for a, b in maps[0].box]
    sizes = (np.abs(frame.on_product(places)) for frame in maps[:: 1 + len(maps) // _PEAK_FRAMES])
    total = sum(size / (size.max() + TINY) for size in sizes)
    peaks = np.argwhere(total >= (1 - _SIGNED) * np.max(total))
    index = peaks[np.abs(peaks - _PEAK_PLACES // 2).sum(axis=1).argmin()]
    return [float(x[i]) for x, i in zip(places, index, strict=True)]


def _colours(images: Sequence[Array]) -> tuple[str, tuple[float, float]]:
    low, high = _range(images)
    peak = max(-low, high) or 1.0
    if min(-low, high) > _SIGNED * peak:
        return "RdBu_r", (-peak, peak)
    return "magma", (low, high if high > low else low + peak)


def _off_the_edges(pixels: Array, spans: Array) -> Array:
    """Move pixels outside the holes' edges. A derivative at a corner would set all the colours."""
    step, moved = (pixels[1] - pixels[0]) / 2, pixels
    for low, high in spans.tolist():
        moved = np.where(np.abs(pixels - low) < step / 2, low - step, moved)
        moved = np.where(np.abs(pixels - high) < step / 2, high + step, moved)
    return moved.clip(pixels[0], pixels[-1])


def _maps(ax: Any, maps: Sequence[Map], part: str | None, rescale: bool) -> Callable[[int], None]:
    box, count, names = maps[0].box, len(maps[0].box), maps[0].names
    windows = [np.linspace(a, b, _PIXELS) for a, b in box]
    planes, peak = list(itertools.combinations(range(count), 2)), _peak(maps) if count > 2 else []
    is_complex = any(np.iscomplexobj(m.on_product([x[:1] for x in windows])) for m in maps)
    (take, label), pictures, images = _part(part, is_complex), [], []
    for panel, plane in zip(panels(ax, len(planes), len(planes))[1], planes, strict=True):
        coordinates, holes = list(windows), np.reshape(maps[0].holes, (-1, count, 2))
        for axis in set(range(count)) - set(plane):
            coordinates[axis], at = np.array([peak[axis]]), peak[axis]
            holes = holes[(holes[:, axis, 0] <= at) & (at <= holes[:, axis, 1])]
            shown = at * (abs(at) > _VISIBLE * np.ptp(box[axis]))
            panel.set_title(f"{names[axis]} = {shown + 0.0:.3g}", fontsize="small")
        for axis in plane:
            coordinates[axis] = _off_the_edges(coordinates[axis], holes[:, axis])
        images.append([take(np.squeeze(m.on_product(coordinates))).astype("f8") for m in maps])
        pictures.append(draw_map(panel, images[-1][0], windows, plane, holes))
        panel.set_xlabel(names[plane[0]], labelpad=1)
        panel.set_ylabel(names[plane[1]], labelpad=1)
    name, limits = _colours(list(itertools.chain(*images)))
    bar = pictures[-1].axes.inset_axes((1.04, 0, 0.045, 1))
    ax.figure.colorbar(pictures[-1], cax=bar, label=label)

    def show(index: int) -> None:
        low, high = _range([frames[index] for frames in images])
        scaled = (-max(-low, high), max(-low, high)) if name == "RdBu_r" else (low, high)
        for picture, frames in zip(pictures, images, strict=True):
            picture.set(data=frames[index].T, cmap=name, clim=scaled if rescale else limits)

    return show


def _scene(
    ax: Any, pictures: Sequence[Any], part: str | None, rescale: bool, is_transform: bool
) -> tuple[Any, Callable[[int], None]]:
    """The axes, and a function that shows one of the pictures there."""
    pictures = _in_wave_numbers(pictures) if is_transform else pictures
    if ax is None:
        is_sliced = isinstance(pictures[0], Map) and len(pictures[0].box) > 2
        pyplot = import_optional("matplotlib.pyplot", "matplotlib")
        ax = pyplot.subplots(layout="compressed", figsize=(9.6, 3.6) if is_sliced else None)[1]
    show = (_maps if isinstance(pictures[0], Map) else _curves)(ax, pictures, part, rescale)
    show(0)
    return ax, show


def draw_function(ax: Any, picture: Curve | Map, part: str | None, is_transform: bool) -> Any:
    return _scene(ax, [picture], part, False, is_transform)[0]


def film(
    ax: Any,
    pictures: Sequence[Curve | Map],
    times: Array,
    part: str | None,
    rescale: bool,
    fps: float,
    is_transform: bool,
) -> Any:
    animation = import_optional("matplotlib.animation", "matplotlib")
    ax, show = _scene(ax, pictures, part, rescale, is_transform)

    def frame(index: int) -> None:
        show(index)
        ax.set_title(f"t = {times[index]:.4g}")

    frame(0)
    # The layout is found once, so that the picture does not jitter as its labels change.
    figure = ax.figure.figure  # the whole one, if the axes are in a SubFigure
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return animation.FuncAnimation(figure, frame, len(pictures), interval=1000 / fps)
