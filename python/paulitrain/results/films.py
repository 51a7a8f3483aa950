"""Films of several GridFunctions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import as_numbers, check_positive, check_type
from paulitrain.plot.functions import film
from paulitrain.results.grid_function import GridFunction, approximation_of


def animate(
    frames: Sequence[GridFunction],
    times: ArrayLike,
    *,
    part: str | None = None,
    rescale: bool = False,
    fps: float = 20,
    ax: Any = None,
) -> Any:
    """Return a matplotlib animation of the results of `diffuse` or `evolve`.

    Show it with ``pyplot.show()``, or write it with its ``save("film.gif")`` or ``to_jshtml()``.

    Parameters
    ----------
    frames : sequence of GridFunction
        All on the same axes. In three dimensions, the slices go through the mean peak.
    times : sequence of float
        One for each frame, for its title.
    part : {"real", "imag", "abs", "density"}, optional
        As in `GridFunction.plot`.
    rescale : bool
        Give each frame its own scale, so that a fading one stays visible.
    fps : float
        Frames in each second.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Examples
    --------
    >>> from paulitrain import SturmLiouville, diffuse
    >>> times = np.linspace(0, 0.1, 5)
    >>> frames = diffuse(SturmLiouville(interval=(0, 1)), 1.0, times)
    >>> animate(frames, times).save("rod.gif", writer="pillow")
    """
    if isinstance(frames, GridFunction) or not np.iterable(frames):
        raise TypeError("frames must be a list of GridFunctions, as diffuse and evolve return")
    frames, moments = list(frames), np.atleast_1d(as_numbers("times", times))
    for frame in frames:
        check_type("each of frames", frame, GridFunction)
    if not frames or moments.shape != (len(frames),):
        raise ValueError(
            f"there are {len(frames)} frames and {moments.size} times; give one for each"
        )
    functions = [approximation_of(frame).function for frame in frames]
    if len({function.domain for function in functions}) > 1:
        raise ValueError("frames are on different intervals or boxes; they must share one")
    pictures = [function.picture() for function in functions]
    is_transform = approximation_of(frames[0]).is_transform
    return film(ax, pictures, moments, part, rescale, check_positive("fps", fps), is_transform)
