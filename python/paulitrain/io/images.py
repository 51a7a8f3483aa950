"""Coefficients on a box, from users' arrays of pixels."""

import math
import os
from collections.abc import Sequence

import numpy as np

from paulitrain._checks import Array, as_double, as_numbers, check_finite
from paulitrain._memory import require_memory
from paulitrain.grid.grid import Grid
from paulitrain.io.arrays import read_array
from paulitrain.io.atomic import PathLike
from paulitrain.io.sources import read_source, split_choice, text_of
from paulitrain.io.tables import read_table


def read_image(path: PathLike, count: int) -> Array:
    """An array with so many axes, indexed (x, y, ...). A text table has a row for each x."""
    file, choice = split_choice(os.fspath(path))
    source = read_source(file)
    array = read_array(source, choice)
    array = read_table(source.name, text_of(source)).values if array is None else array
    image = as_double(
        as_numbers(source.name, array.toarray() if hasattr(array, "toarray") else array)
    )
    if image.ndim != count or min(image.shape) < 2:
        raise ValueError(
            f"{source.name} has shape {image.shape}; for this box it needs {count} axes, with two "
            "or more pixels on each"
        )
    check_finite(source.name, image)
    return image


def at_nodes(image: Array, grids: Sequence[Grid], kind: str) -> Array:
    """The pixels lie where the nodes would, if there were that many."""
    size = math.prod(map(len, grids))
    require_memory(40 * size, "the image on this grid", "use fewer qubits")
    for axis, grid in enumerate(grids):
        if (pixels := image.shape[axis]) == len(grid):
            continue
        # It takes a tenth of a second to import, which most runs need not pay.
        import scipy.interpolate

        left, right = grid.offsets
        stretch = (pixels - 1 + left + right) / (len(grid) - 1 + left + right)
        places = np.clip((np.arange(len(grid)) + left) * stretch - left, 0, pixels - 1)
        degree = min(3 if kind == "cubic" else 1, pixels - 1)
        spline = scipy.interpolate.make_interp_spline(np.arange(pixels), image, degree, axis=axis)
        image = spline(places)
    return image
