import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import paulitrain as pt
from paulitrain.cli.expressions import parse_expression
from paulitrain.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("--q x^2 --interval -8 8 --states 3", [1, 3, 5]),
        ("--q -1/x --interval 0 200 --qubits 50", [-0.25]),
        ("--interval -pi pi --boundary periodic --states 3 --p 4 --w 2", [0, 2, 2]),
        ("--interval 0 pi/2 --boundary Neumann,dirichlet", [1]),
        ("--interval 0 50 --boundary robin:2,sqrt(1) dirichlet --qubits 40", [-4]),
    ],
)
def test_solve(run, line, expected):
    status, out, err = run(f"solve {line} --json")
    assert (status, err) == (0, "")
    assert json.loads(out)["values"] == pytest.approx(expected, abs=1e-10)


def test_solve_with_files(run):
    Path("v.csv").write_text("x;V\n-20;20\n0;0\n20;20\n")
    status, out, _ = run("solve --q v.csv --interval -20 20 --output s.ptz --plot s.png")
    assert status == 0
    assert "1.0187929716" in out  # the first zero of Ai'
    assert pt.load("s.ptz").values[0] == pytest.approx(1.0187929716)
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    assert "overwrite" in run("solve --q v.csv --interval -1 1 --output v.csv")[2]
    run("solve --interval 0 2 --output u.csv")
    x, u = np.loadtxt("u.csv", delimiter=",", skiprows=1).T
    assert u == pytest.approx(np.sin(np.pi * x / 2), abs=1e-10)


def test_a_missed_tolerance_has_its_own_status(run):
    status, _, err = run("solve --interval 0 1 --tol 1e-30")
    assert (status, err.count("\n")) == (3, 1)


def test_decompose(run):
    Path("m.csv").write_text("1,2\n3,4\n")
    status, out, _ = run("decompose m.csv --top 3 --output terms.csv --json")
    report = json.loads(out)
    assert (status, report["num_terms"], report["hermitian"]) == (0, 4, False)
    assert [term["label"] for term in report["largest"]] == ["I", "X", "Z"]
    rows = [line.split(",") for line in Path("terms.csv").read_text().split()[1:]]
    terms = {label: complex(float(real), float(imag)) for label, real, imag in rows}
    assert terms == {"I": 2.5, "X": 2.5, "Y": -0.5j, "Z": -1.5}
    assert "Z     -1.5" in run("decompose m.csv --output terms.ptz")[1]
    assert dict(pt.load("terms.ptz")) == terms
    run("decompose m.csv --output terms.json")
    listed = json.loads(Path("terms.json").read_text())
    assert {row["label"]: complex(row["real"], row["imag"]) for row in listed} == terms


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("solve", "--interval"),
        ("solve --interval 0 inf", "infinite"),
        ("solve --interval 0 x", "without x"),
        ("solve --interval 0 1 --q 2x", "2*x"),
        ("solve --interval 0 1 --q y", "'y' is not allowed"),
        ("solve --interval 0 1 --q 9^9^9", "q is inf"),
        ("solve --interval 0 1 --q v.csv", "no such file"),
        ("solve --interval 0 1 --p x-1", "positive"),
        ("solve --interval 0 1 --boundary open", "robin:ALPHA,BETA"),
        ("solve --interval 0 1 --output no/x", "no folder"),
        ("decompose missing.npy", "missing.npy: No such file"),
        ("decompose three.txt", "--pad 0"),
        ("decompose three.txt --output three.txt", "overwrite"),
    ],
)
def test_errors_are_one_line(run, line, message):
    np.savetxt("three.txt", np.eye(3))
    status, out, err = run(line)
    assert status in (1, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


@pytest.mark.parametrize(
    ("text", "expected"),
    [("-x^2+1", -8), ("2^-x^0", 0.5), ("np.abs(1-x)*(2<x<4)", 2), ("where(x>5, 1, max(x, e))", 3)],
)
def test_expressions(text, expected):
    assert parse_expression("--q", text)(3.0) == expected


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "np.load('a')",
        "(lambda: 1)()",
        "[x][0]",
        "'a'",
        "sin(x, x)",
        "-" * 1999,
    ],
)
def test_nothing_is_run_as_python(text):
    with pytest.raises(ValueError, match="--q"):
        parse_expression("--q", text)


def test_as_a_program():
    command = [sys.executable, "-m", "paulitrain", "info", "--json"]
    info = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert info["version"] == pt.__version__
    assert info["simd"] in ("baseline", "avx2", "avx512")
