"""Whether two sums have the same terms, however each is packed."""

import random
from collections.abc import Sequence

import numpy as np

from paulitrain.pauli import algebra
from paulitrain.pauli.segment import Segment

# Up to this many terms are written out to be hashed. Larger sums are rarely keys.
_MOST_HASHED = 1 << 12
# Blocks whose difference has no compact form disagree in half of their terms, which this many
# samples miss once in 2**32 times.
_SAMPLES = 32


def _num_terms(segments: Sequence[Segment]) -> int:
    return sum(segment.num_terms for segment in segments)


def difference(a: Sequence[Segment], b: Sequence[Segment], threads: int) -> list[Segment]:
    return algebra.add([*a, *(s._replace(values=-s.values) for s in b)], threads)


def _same_packing(a: Sequence[Segment], b: Sequence[Segment]) -> bool:
    return len(a) == len(b) and all(
        np.array_equal(s[i], t[i]) for s, t in zip(a, b, strict=True) for i in range(3)
    )


def _coefficient(segments: Sequence[Segment], x: int, z: int) -> complex:
    for segment in segments:
        if (position := segment.find(x, z)) is not None:
            return complex(segment.terms(1, 1, position)[2][0])
    return 0


def _a_sample_differs(a: Sequence[Segment], b: Sequence[Segment]) -> bool:
    choose = random.Random(0).randrange
    samples = (s.terms(1, 1, choose(s.num_terms)) for s in a for _ in range(_SAMPLES))
    return any(_coefficient(b, x.item(), z.item()) != c.item() for x, z, c in samples)


def are_equal(a: Sequence[Segment], b: Sequence[Segment], threads: int) -> bool:
    if _num_terms(a) != _num_terms(b):
        return False
    try:
        return _same_packing(a, b) or not difference(a, b, threads)
    except OverflowError:
        return False
    except MemoryError:
        if _a_sample_differs(a, b):
            return False
        raise


def are_close(
    a: Sequence[Segment], b: Sequence[Segment], atol: float, rtol: float, threads: int
) -> bool:
    def norm(segments: Sequence[Segment], above: float, factor: float) -> float:
        """The factor goes in first, since a one-norm may overflow where no coefficient does."""
        kept = (s._replace(values=factor * s.values * (abs(s.values) > above)) for s in segments)
        return sum(map(algebra.one_norm, kept))

    try:
        differences = difference(a, b, threads)
    except OverflowError:
        return False
    with np.errstate(over="ignore"):
        return norm(differences, atol, 1.0) <= max(norm(a, 0.0, rtol), norm(b, 0.0, rtol))


def hash_of(segments: Sequence[Segment]) -> int:
    count = _num_terms(segments)
    if count > _MOST_HASHED:
        return hash((count, max(float(np.abs(s.values.real).max()) for s in segments)))
    columns = ([column.tolist() for column in segment.terms(1)] for segment in segments)
    return hash(frozenset(term for own in columns for term in zip(*own, strict=True)))
