"""paulitrain decompose"""

import argparse
import shutil
from pathlib import Path

from paulitrain._checks import check_int
from paulitrain._memory import format_bytes
from paulitrain._progress import progress_bar
from paulitrain.cli.outputs import output_format
from paulitrain.cli.report import Report, table
from paulitrain.decomposition.expansion import decompose
from paulitrain.io.archive import save
from paulitrain.io.atomic import check_writable, descriptor_of, replacing
from paulitrain.io.matrices import read_matrix
from paulitrain.io.sources import split_choice
from paulitrain.pauli.pauli_sum import PauliSum, is_real
from paulitrain.pauli.truncation import MAX_LISTED

_CHUNK = 1 << 15
# The start of the file, a row, what goes between rows, and the end.
_CSV = "label,real,imag\n", "%s,%r,%r\n", "", ""
_JSON = "[\n", '{"label": "%s", "real": %r, "imag": %r}', ",\n", "\n]\n"
# A table's format is its delimiter.
_OUTPUTS = {".csv": ",", ".txt": ",", ".dat": ",", ".tsv": "\t", ".json": "json", ".ptz": "ptz"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help=".npy, .npz, .mat, Matrix Market or a text table; - for standard input",
    )
    add("--triplets", action="store_true", help="each row of the table is i, j and a value")
    add("--index-base", type=int, choices=[0, 1], help="of triplets (default 1, unless one is 0)")
    add("--top", type=int, default=10, help="how many of the largest terms to show (default 10)")
    add("--atol", type=float, default=0.0, help="drop terms up to this size")
    add("--rtol", type=float, help="drop terms up to this share of the largest")
    add("--pad", type=float, help="fill to a power of two, with this value on the diagonal")
    add(
        "--output",
        metavar="FILE",
        help="all terms, as .csv, .tsv, .json, or .ptz for load(); - prints CSV",
    )


def _stream(terms: PauliSum, path: str, kind: str) -> None:
    size, target = len(terms) * (terms.num_qubits + 9), Path(path)
    is_on_disk = descriptor_of(path) is None and (target.is_file() or not target.exists())
    if is_on_disk and size > shutil.disk_usage(target.parent).free:
        raise OSError(f"{path} would take over {format_bytes(size)}; use --atol, or a .ptz file")
    with replacing(path) as stream, progress_bar("writing", total=len(terms), unit="terms") as bar:
        head, row, between, tail = (
            _JSON if kind == "json" else (text.replace(",", kind) for text in _CSV)
        )
        stream.write(head.encode())
        for i, chunk in enumerate(terms.chunks(_CHUNK)):
            rows = between.join(row % (label, c.real, c.imag) for label, c in chunk)
            stream.write((between * bool(i) + rows).encode())
            bar.update(len(chunk))
        stream.write(tail.encode())


def run(arguments: argparse.Namespace) -> Report:
    top = check_int("--top", arguments.top, 0)
    if arguments.output:
        check_writable(arguments.output, split_choice(arguments.file)[0])
    kind = arguments.output and output_format(arguments.output, _OUTPUTS, ",")
    is_triplets = arguments.triplets or arguments.index_base is not None
    with progress_bar(f"reading {arguments.file}"):
        matrix = read_matrix(arguments.file, triplets=is_triplets, index_base=arguments.index_base)
    options = {name: getattr(arguments, name) for name in ("atol", "rtol", "pad", "threads")}
    try:
        with progress_bar("decomposing"):
            terms = decompose(matrix, **options)
    except (ValueError, TypeError) as error:
        if str(error).startswith("operator"):
            raise ValueError(f"{arguments.file}: {error}") from None
        raise
    if min(top, len(terms)) > MAX_LISTED:
        raise ValueError(
            f"--top is {top}, but at most {MAX_LISTED} terms can be shown; use --output"
        )
    if kind == "ptz":
        with progress_bar("writing"):
            save(arguments.output, terms)
    elif kind:
        _stream(terms, arguments.output, kind)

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
