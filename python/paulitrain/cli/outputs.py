"""What `--output` and `--plot` write, which is settled before any work is done."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from paulitrain._checks import import_optional
from paulitrain.io.atomic import descriptor_of
from paulitrain.io.sources import COMPRESSED_SUFFIXES

# Suffixes that promise a format. Any other says nothing, and gets the command's default.
_FORMATS = {
    *COMPRESSED_SUFFIXES,
    *(".csv", ".tsv", ".txt", ".dat", ".json", ".npy", ".npz", ".ptz", ".zip", ".mat", ".mtx"),
    *(".h5", ".hdf5", ".hdf", ".nc", ".xls", ".xlsx", ".ods", ".pkl", ".pickle", ".parquet"),
    *(".feather", ".xml", ".html", ".yaml", ".yml", ".toml", ".tar", ".qasm", ".qpy"),
    *(".png", ".jpg", ".jpeg", ".gif", ".tif", ".tiff", ".svg", ".pdf", ".eps", ".ps"),
}


def output_format(path: str, known: Mapping[str, str], default: str) -> str:
    """`known` has the format for each suffix. Standard output gets CSV."""
    suffix = Path(path).suffix.lower()
    if suffix in known:
        return known[suffix]
    if suffix in _FORMATS:
        raise ValueError(f"--output {path}: cannot write {suffix}; choose from {', '.join(known)}")
    return default if descriptor_of(path) is None else known[".csv"]


def picture_format(path: str) -> str:
    known = import_optional("matplotlib.backend_bases", "matplotlib").FigureCanvasBase
    formats, suffix = known.get_supported_filetypes(), Path(path).suffix[1:].lower() or "png"
    if suffix not in formats:
        raise ValueError(f"--plot {path}: cannot write .{suffix}; choose from {', '.join(formats)}")
    return suffix


def pyplot_with_a_window() -> Any:
    pyplot = import_optional("matplotlib.pyplot", "matplotlib")
    advice = "name a file, as in --plot levels.png"
    try:
        figure = pyplot.figure()
    except (ImportError, RuntimeError) as error:
        raise ValueError(f"--plot cannot open a window ({error}); {advice}") from None
    has_window = figure.canvas.required_interactive_framework is not None
    pyplot.close(figure)
    # A backend from outside matplotlib, such as an editor's, shows figures in its own way.
    backend = pyplot.get_backend().lower()
    if not has_window and not backend.startswith("module://") and backend != "webagg":
        raise ValueError(f"--plot has no display to draw on; {advice}")
    return pyplot
