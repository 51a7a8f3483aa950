"""paulitrain decompose"""

import argparse
import shutil
from pathlib import Path

from tqdm import tqdm

from paulitrain._checks import check_int
from paulitrain._runtime import format_bytes
from paulitrain.cli.report import Report, table
from paulitrain.decomposition.expansion import decompose
from paulitrain.io.archive import save
from paulitrain.io.atomic import check_writable, replacing
from paulitrain.io.inputs import read_matrix
from paulitrain.pauli.pauli_sum import PauliSum, is_real

_CHUNK = 1 << 15
# The start of the file, a row, what goes between rows, and the end.
_CSV = "label,real,imag\n", "%s,%r,%r\n", "", ""
_JSON = "[\n", '{"label": "%s", "real": %r, "imag": %r}', ",\n", "\n]\n"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=".npy, SciPy .npz, Matrix Market, CSV or text")
    add("--top", type=int, default=10, help="how many of the largest terms to show (default 10)")
    add("--atol", type=float, default=0.0, help="drop terms up to this size")
    add("--rtol", type=float, help="drop terms up to this share of the largest")
    add("--pad", type=float, help="fill to a power of two, with this value on the diagonal")
    add("--output", metavar="FILE", help="all terms, as CSV, .json, or .ptz for load()")


def _stream(terms: PauliSum, path: str) -> None:
    size, target = len(terms) * (terms.num_qubits + 9), Path(path)
    if (target.is_file() or not target.exists()) and size > shutil.disk_usage(target.parent).free:
        raise OSError(f"{path} would take over {format_bytes(size)}; use --atol, or a .ptz file")
    with replacing(path) as stream, tqdm(total=len(terms), disable=None, leave=False) as bar:
        head, row, between, tail = _JSON if target.suffix.lower() == ".json" else _CSV
        stream.write(head.encode())
        for i, chunk in enumerate(terms.chunks(_CHUNK)):
            rows = between.join(row % (label, c.real, c.imag) for label, c in chunk)
            stream.write((between * bool(i) + rows).encode())
            bar.update(len(chunk))
        stream.write(tail.encode())


def run(arguments: argparse.Namespace) -> Report:
    top = check_int("--top", arguments.top, 0)
    if arguments.output:
        check_writable(arguments.output, arguments.file)
    matrix = read_matrix(arguments.file)
    options = {name: getattr(arguments, name) for name in ("atol", "rtol", "pad", "threads")}
    try:
        terms = decompose(matrix, **options)
    except (ValueError, TypeError) as error:
        message = str(error).replace("pad=0.0 to decompose", "--pad 0")
        raise ValueError(f"{arguments.file}: {message}") from None
    if arguments.output and Path(arguments.output).suffix.lower() == ".ptz":
        save(arguments.output, terms)
    elif arguments.output:
        _stream(terms, arguments.output)

    largest = sorted(terms.truncate(max_terms=top), key=lambda term: (-abs(term[1]), term[0]))
    summary = {
        "num_qubits": terms.num_qubits,
        "num_terms": len(terms),
        "hermitian": is_real(terms),
        "one_norm": terms.one_norm(),
        "dropped_weight": terms.dropped_weight,
    }
    text = table([(name.removeprefix("num_").replace("_", " "), v) for name, v in summary.items()])
    if largest:
        text += "\n\n" + table([("term", "coefficient"), *largest])
    listed = [{"label": label, "real": c.real, "imag": c.imag} for label, c in largest]
    return Report(summary | {"largest": listed}, text)
