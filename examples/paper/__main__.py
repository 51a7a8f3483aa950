"""Redo the tables and data figures of Gholap, Dhar and Santra: python examples/paper"""

import argparse
import collections
import json
import re
import time
import warnings
from pathlib import Path

from tqdm import tqdm

import fidelities
import potentials
import timings
from common import Run

EXPERIMENTS = {
    "decomposition": timings.decomposition,
    "scaling": timings.scaling,
    "pipeline": timings.pipeline,
    "fidelity": fidelities.laplacian_states,
    "staging": fidelities.staging,
    "densities": fidelities.densities,
    "oscillator": fidelities.oscillator,
    "bond": potentials.against_bond,
    "strength": potentials.against_strength,
    "truncation": potentials.truncation,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=f"of {', '.join(EXPERIMENTS)} (default all)")
parser.add_argument("--quick", action="store_true", help="small sizes, to see that it all runs")
parser.add_argument("--output", type=Path, default=Path("paper-results"), help="a folder")
arguments = parser.parse_args()
for name in set(arguments.names) - set(EXPERIMENTS):
    parser.error(f"there is no experiment {name!r}")
arguments.output.mkdir(parents=True, exist_ok=True)

for name in (bar := tqdm(arguments.names or EXPERIMENTS, disable=None)):
    bar.set_description(name)
    start = time.perf_counter()
    # The paper's settings miss the tolerance in hundreds of solves, so warnings are counted.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = EXPERIMENTS[name](Run(arguments.quick, arguments.output / f"{name}.png"))
    if caught:
        kinds = (re.sub(r"\d[\d.e+-]*", "#", str(one.message).split(":")[0]) for one in caught)
        results["warnings"] = collections.Counter(kinds)
    (arguments.output / f"{name}.json").write_text(json.dumps(results, indent=1))
    bar.write(f"{name} ({time.perf_counter() - start:.0f} s)")
    for key, value in results.items():
        bar.write(f"  {key}: {value}")
