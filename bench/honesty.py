"""How often a result with no warning is further off than ten times its `errors`.

Usage: honesty.py [--boxes | --driven] [CASES [FIRST_SEED]]. The problems and their oracles are
those of the tests: eigenproblems on one axis, or on two and three, or else sources and time.
"""

import collections
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from harness import header

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from boxes import box_trial
from driven import driven_trial
from equations import Trial, trial

ALLOWED = 10
# For each flag, the kind of trial and how many are run.
KINDS = {"--boxes": (box_trial, 400), "--driven": (driven_trial, 200)}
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
        for seed, one in enumerate(pool.map(run, range(first, first + count), chunksize=10), first):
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
