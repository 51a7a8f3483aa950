"""Every example in the docstrings, the README, the docs and examples/ runs."""

import doctest
import importlib
import json
import pkgutil
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import paulitrain as pt
from paulitrain.cli.main import _parser, main

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
MODULES = [
    m.name for m in pkgutil.walk_packages(pt.__path__, "paulitrain.") if "__main__" not in m.name
]


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def test_docstrings():
    runs = [
        doctest.testmod(importlib.import_module(name), extraglobs={"np": np}) for name in MODULES
    ]
    assert sum(run.failed for run in runs) == 0
    assert sum(run.attempted for run in runs) > 40


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, capsys):
    text, names, runner = page.read_text(encoding="utf-8"), {}, doctest.DocTestRunner()
    for block in blocks(page, "pycon"):
        if "qiskit" in block and not importlib.util.find_spec("qiskit"):
            continue
        test = doctest.DocTestParser().get_doctest(block, names, page.name, str(page), 0)
        runner.run(test, clear_globs=False)
        names = test.globs
    assert runner.failures == 0, capsys.readouterr().out
    assert not blocks(page, "python"), "write examples as pycon, so that their output is checked"

    for block in blocks(page, "console"):
        for line, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", block, re.M):
            program, *words = shlex.split(line)
            if program == "printf":
                Path(words[2]).write_text(words[0].replace("\\n", "\n"))
                continue
            capsys.readouterr()
            assert (program, main(words)) == ("paulitrain", 0)
            printed = capsys.readouterr().out
            assert not shown or doctest.OutputChecker().check_output(
                shown, printed, doctest.ELLIPSIS
            )

    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^   (\w+)$", reference, re.M)) == sorted(pt.__all__)


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("decomposition.py 10", "ZZI...I: 15.96879"),
        ("diffusion.py 20", "50.0: the middle is at 2.00000000"),
        ("oscillator.py 10", "level (0, 0): 19.7495"),
        ("localisation.py 8", "g =  10000 eV"),
    ],
)
def test_examples(command, expected, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", command.split())
    runpy.run_path(str(ROOT / "examples" / sys.argv[0]), run_name="__main__")
    assert expected in capsys.readouterr().out


def test_the_headline_example_meets_its_closed_forms(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["headline.py", "18", "12", "2"])
    runpy.run_path(str(ROOT / "examples" / "headline.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "262,144 Pauli terms" in printed
    errors = list(map(float, re.findall(r"(?:error|infidelity) ([^,\s]+)", printed)))
    # The two decompositions, and then the value and the state of each method.
    np.testing.assert_array_less(errors, [1e-16, 1e-13, 1e-14, 1e-26, 1e-6, 1e-6])


def test_the_headline_checks_notice_a_sign():
    headline = runpy.run_path(str(ROOT / "examples" / "headline.py"))
    terms = pt.decompose(pt.laplacian(3))
    assert headline["laplacian_error"](terms + pt.PauliSum.from_list({"XYY": 0.5})) == 0.5
    bands = np.cos, np.sin
    terms = pt.decompose(pt.Tridiagonal(*bands, num_qubits=5))
    assert headline["direct_error"](-terms, *bands) == pytest.approx(2)


@pytest.mark.slow
def test_the_papers_experiments_in_quick_mode():
    subprocess.run([sys.executable, ROOT / "examples" / "paper", "--quick"], check=True)
    results = Path("paper-results")
    assert (len(list(results.glob("*.json"))), len(list(results.glob("*.png")))) == (10, 8)
    errors = json.loads((results / "oscillator.json").read_text())
    (timing,) = json.loads((results / "pipeline.json").read_text())["defaults"].values()
    assert timing["converged"]
    assert max(timing["energy error"], timing["infidelity"]) < 1e-5
    assert max(errors["x, defaults: worst energy error, infidelity"]) < 1e-5


@pytest.mark.parametrize("command", ["solve", "decompose", "info"])
def test_every_flag_is_described(command):
    (commands,) = (own.choices for own in _parser()._actions if own.choices)
    assert [own.dest for own in commands[command]._actions if not own.help] == []
