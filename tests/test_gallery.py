"""Each script of the gallery meets its own known value, and draws its picture."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted((ROOT / "examples" / "gallery").glob("*.py"))
QUICK = {"ocean_modes", "qubits_and_bonds"}


def case(script):
    return pytest.param(
        script, id=script.stem, marks=() if script.stem in QUICK else pytest.mark.slow
    )


@pytest.mark.parametrize(
    "script", [case(s) for s in [*SCRIPTS, ROOT / "examples" / "qubits_and_bonds.py"]]
)
def test_a_script_draws_its_picture(script, tmp_path, monkeypatch):
    if script.stem == "quantum_walk":
        pytest.importorskip("qiskit")
    monkeypatch.chdir(tmp_path)
    try:
        runpy.run_path(str(script), run_name="__main__")
    finally:
        plt.close("all")
    assert plt.imread(f"{script.stem}.png").std() > 0


def test_the_page_shows_every_script():
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    names = {script.stem for script in SCRIPTS}
    assert set(re.findall(r"\(\.\./examples/gallery/(\w+)\.py\)", page)) == names
    assert set(re.findall(r"\(figures/gallery/(\w+)\.png\)", page)) == names
