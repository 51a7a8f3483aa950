"""How often a result with no warning is further off than ten times its `errors`.

Usage: honesty.py [KIND] [CASES [FIRST_SEED]], with a flag of KINDS, or none for eigenproblems on
one axis. The problems and their oracles are those of the tests.
"""

import collections
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from harness import header

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from boxes import box_trial, many_axes_trial, turned_wells_trial
from driven import driven_trial
from equations import Trial, trial
from flows import flows_trial
from landscapes import feature_trial, spin_trial
from terms import terms_trial

ALLOWED = 10
# For each flag, the kind of trial and how many are run.
KINDS = {
    "--boxes": (box_trial, 200),
    "--many-axes": (many_axes_trial, 60),
    "--turned-wells": (turned_wells_trial, 40),
    "--driven": (driven_trial, 300),
    "--terms": (terms_trial, 200),
    "--flows": (flows_trial, 300),
    "--spins": (spin_trial, 100),
    "--features": (feature_trial, 100),
}
TRIAL, CASES = next((KINDS[word] for word in sys.argv if word in KINDS), (trial, 5000))


def run(seed):
    try:
        return TRIAL(np.random.default_rng(seed))
    except (ArithmeticError, ValueError) as error:
        return Trial(f"refused: {error}", False, np.inf)


if __name__ == "__main__":
    given = [int(word) for word in sys.argv[1:] if word not in KINDS]
    count, first = given + [CASES, 0][len(given) :]
    header(f"{count} random equations")
    by_family, failures = collections.defaultdict(list), 0
    with ProcessPoolExecutor() as pool:
        for seed, one in enumerate(pool.map(run, range(first, first + count), chunksize=2), first):
            by_family[one.family].append(one)
            if not one.has_warned and not one.ratio <= ALLOWED:
                failures += 1
                print(f"seed {seed}, {one.family}: {one.ratio:.3g} times its estimate", flush=True)
    for family, trials in sorted(by_family.items()):
        ratios = [one.ratio for one in trials if not one.has_warned]
        print(
            f"{family:<18} {len(trials):5} cases, {len(trials) - len(ratios):4} with a warning; "
            f"the others' error is at most {max(ratios, default=0):.2g} times its estimate"
        )
    print(f"{failures} of {count} fail")
