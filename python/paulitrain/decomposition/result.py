"""What decomposing some XOR diagonals gives, and whether they are Hermitian to round-off."""

from collections.abc import Iterable
from typing import NamedTuple

from paulitrain._checks import EPSILON
from paulitrain.pauli import algebra
from paulitrain.pauli.segment import Segment

# An operator counts as Hermitian if its anti-Hermitian part is this small beside its largest entry.
# Products of matrices, eigh and expm leave a few ulps; this is what a diagonal's entries are
# promised against their own largest.
_HERMITIAN_TO = 100 * EPSILON


class Part(NamedTuple):
    segments: list[Segment]
    num_qubits: int
    # The largest entries of (A + A^H) / 2 and (A - A^H) / 2, over 2**n.
    hermitian: float
    anti_hermitian: float

    @property
    def is_hermitian_but_for_round_off(self) -> bool:
        return 0 < self.anti_hermitian <= _HERMITIAN_TO * self.hermitian

    def hermitian_part(self) -> tuple[list[Segment], float]:
        """Return the segments without their imaginary parts, and the one-norm of those."""
        complex_ones = (s for s in self.segments if s.values.dtype.kind == "c")
        dropped = sum(algebra.one_norm(s._replace(values=s.values.imag)) for s in complex_ones)
        return list(map(algebra.real_part, self.segments)), float(dropped)


def joined(parts: Iterable[Part]) -> Part:
    segments, (num_qubits, *_), hermitian, anti_hermitian = zip(*parts, strict=True)
    return Part(
        [s for some in segments for s in some], num_qubits, max(hermitian), max(anti_hermitian)
    )
