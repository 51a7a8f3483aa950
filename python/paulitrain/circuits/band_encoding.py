"""The block encoding of bands, as a linear combination of waves times shifts.

Helper qubits choose a term, a wave number for each axis, a direction, and an axis to move along.
Phases between the wave numbers and the data multiply by the wave. One incrementer for each axis
then moves either way, since it counts down on flipped bits. A last qubit, the flag, is set to take
what crosses an end out of the block.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from paulitrain._checks import Array, set_bits
from paulitrain.circuits.amplitudes import append_amplitudes, selected_angles
from paulitrain.circuits.formulas import Duration
from paulitrain.circuits.gates import (
    append_and,
    append_pair_phases,
    axis_qubits,
    new_circuit,
    wave_phases,
)
from paulitrain.circuits.rotations import Diagonal, Multiplexer, append_y_rotation
from paulitrain.linalg.fourier_extension import wave_numbers


class Coupling(NamedTuple):
    """The entries from each node to the next on an axis, and to the one before, in that order."""

    axis: int
    series: Array  # the direction, and then a wave number for each axis
    is_flux: bool  # whether the diagonal loses what the neighbours gain
    wraps: bool  # whether what crosses an end comes to the other end, or stays where it is
    end_factors: Array  # the share of it that does so


class BandSeries(NamedTuple):
    """The period of each series is twice the length of its axis."""

    counts: Sequence[int]  # of each axis's qubits
    couplings: Sequence[Coupling]
    diagonals: Sequence[Array]  # series with a wave number for each axis


class _Term(NamedTuple):
    """Amplitudes before and after the unitaries, whose product is each one's coefficient."""

    qubits: list[int]
    before: Array
    after: Array

    @property
    def weight(self) -> float:
        return float(np.linalg.norm(self.before) * np.linalg.norm(self.after))


class _Helpers:
    """Their numbers among themselves, from 0."""

    def __init__(self, bands: BandSeries) -> None:
        numbers = itertools.count()

        def take(count: int) -> list[int]:
            return list(itertools.islice(numbers, count))

        shapes = [c.series.shape[1:] for c in bands.couplings] + [d.shape for d in bands.diagonals]
        self.term = take((len(shapes) - 1).bit_length())
        self.waves = [take(max(sizes).bit_length() - 1) for sizes in zip(*shapes, strict=True)]
        self.moves = take(len(bands.couplings))
        self.direction, self.flag = take(bool(self.moves)), take(bool(self.moves))
        self.count = next(numbers)

    def term_of(self, series: Array, last: Sequence[int], same_both_ways: bool = False) -> _Term:
        """`series` has the wave numbers first, and then an axis for each of the `last` qubits."""
        qubits = []
        for axis, register in enumerate(self.waves):
            if (count := series.shape[axis]) > 1:
                qubits += register[::-1]
                whole = np.zeros((1 << len(register), *np.delete(series.shape, axis)), complex)
                whole[wave_numbers(count).astype(int)] = np.moveaxis(series, axis, 0)
                series = np.moveaxis(whole, 0, axis)
        sizes = np.abs(series)
        roots = np.sqrt((sizes + np.flip(sizes, -2)) / 2 if same_both_ways else sizes)
        return _Term([*qubits, *last], series / np.where(roots, roots, 1), roots)


def _reflects(coupling: Coupling) -> bool:
    return not coupling.wraps and bool(coupling.end_factors.any())


def _terms(bands: BandSeries, helpers: _Helpers) -> list[_Term]:
    terms = [helpers.term_of(series, []) for series in bands.diagonals]
    for coupling, move in zip(bands.couplings, helpers.moves, strict=True):
        series = np.moveaxis(coupling.series, 0, -1)[..., None] * [-float(coupling.is_flux), 1.0]
        # A reflection changes the direction, so the amplitudes after it must not depend on that.
        terms.append(helpers.term_of(series, [*helpers.direction, move], _reflects(coupling)))
    return terms


def _preparation(terms: Sequence[_Term], amplitudes: Sequence[Array], helpers: _Helpers) -> Any:
    circuit, controls = new_circuit(helpers.count), (1 << len(helpers.term)) - 1
    weights = np.pad([term.weight for term in terms], (0, controls + 1 - len(terms)))
    append_amplitudes(circuit, np.sqrt(weights / weights.max()), helpers.term[::-1])
    for number, (term, values) in enumerate(zip(terms, amplitudes, strict=True)):
        for qubit in (zeros := set_bits(controls & ~number)):
            circuit.x(qubit)
        append_amplitudes(circuit, values / np.abs(values).max(), term.qubits, controls)
        for qubit in zeros:
            circuit.x(qubit)
    return circuit


def _at_an_end(coupling: Coupling, stretch: float) -> Any:
    """Return the gates on the flag, the direction and the carry that says an end is crossed."""
    circuit, factors, either = new_circuit(3), coupling.end_factors, np.ones(2, bool)
    flag, direction, carry = range(3)
    tilts = 2 * (np.arccos(np.abs(factors) / stretch) - math.acos(1 / stretch))
    if len((angles := selected_angles(tilts, either, [direction])).z):
        append_y_rotation(circuit, Multiplexer(angles, 1 << carry, flag), flag)
    if len((angles := selected_angles(-2 * np.angle(factors), factors != 0, [direction])).z):
        Diagonal(angles, 1 << carry).append_to(circuit, Duration(1.0))
    if _reflects(coupling):
        # The bits are then flipped back the other way, which undoes the move.
        circuit.cx(carry, direction)
    return circuit


def _append_increment(
    circuit: Any, data: Sequence[int], carries: Sequence[int], at_end: Any, end_qubits: list[int]
) -> None:
    """Add the first of the carries to the data. The others start and end at 0."""
    for bit, qubit in enumerate(data):
        append_and(circuit, carries[bit], qubit, carries[bit + 1])
    circuit.compose(at_end, [*end_qubits, carries[len(data)]], inplace=True)
    for bit, qubit in reversed(list(enumerate(data))):
        append_and(circuit, carries[bit], qubit, carries[bit + 1])
        circuit.cx(carries[bit], qubit)


def encode_bands(bands: BandSeries) -> tuple[Any, float]:
    """Return the circuit, and the scale by which its top left block is the operator."""
    n, registers, helpers = sum(bands.counts), axis_qubits(bands.counts), _Helpers(bands)
    terms, chosen = _terms(bands, helpers), range(n, n + helpers.count)
    longest = max((bands.counts[coupling.axis] for coupling in bands.couplings), default=0)
    circuit = new_circuit(chosen.stop + longest)
    circuit.compose(_preparation(terms, [t.before for t in terms], helpers), chosen, inplace=True)
    for data, waves in zip(registers, helpers.waves, strict=True):
        angles = wave_phases(len(waves), len(data), len(data) + 1)
        append_pair_phases(circuit, angles, [chosen[qubit] for qubit in waves], data)

    # An end can give back more than crosses it only if all else is shrunk.
    stretch = max([1.0, *(float(np.abs(c.end_factors).max()) for c in bands.couplings)])
    end_qubits = [chosen[qubit] for qubit in helpers.flag + helpers.direction]
    if stretch > 1:
        circuit.ry(2 * math.acos(1 / stretch), end_qubits[0])
    for coupling, move in zip(bands.couplings, helpers.moves, strict=True):
        data, carries = (
            registers[coupling.axis],
            [chosen[move], *range(chosen.stop, circuit.num_qubits)],
        )
        circuit.cx(end_qubits[1], data)
        _append_increment(circuit, data, carries, _at_an_end(coupling, stretch), end_qubits)
        circuit.cx(end_qubits[1], data)
    after = _preparation(terms, [term.after for term in terms], helpers)
    circuit.compose(after.inverse(), chosen, inplace=True)
    return circuit, stretch * sum(term.weight for term in terms)
