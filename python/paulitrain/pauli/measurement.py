"""Estimating an expectation value from shots, with one circuit for each commuting group."""

import abc
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import EPSILON, Array, check_int, check_real, import_optional
from paulitrain._runtime import cached, thread_count
from paulitrain.pauli import states
from paulitrain.pauli.carving import unmirrored
from paulitrain.pauli.clifford import diagonalise
from paulitrain.pauli.grouping import Generators, Group
from paulitrain.pauli.segment import Segment

# Each circuit gets so many shots if the total allows, so that its spread can be judged at all.
_FEW_SHOTS = 10


class Estimate(NamedTuple):
    """An expectation value from shots, as the named tuple that `MeasurementPlan.estimate` gives.

    Attributes
    ----------
    mean : float
        The estimate of the expectation value.
    standard_error : float
        The standard deviation of that estimate, judged from the spread of the shots.
    """

    mean: float
    standard_error: float


class Results(NamedTuple):
    """Of one circuit."""

    values: Array  # of its outcomes
    shares: Array  # of the shots that each had
    shots: float


class Readout(abc.ABC):
    """The circuit of one commuting group, and what each of its outcomes is worth."""

    @abc.abstractmethod
    def append_to(self, circuit: Any) -> None:
        """Append the change of basis."""

    @abc.abstractmethod
    def values(self, outcomes: Array, threads: int) -> Array:
        """Return the group's eigenvalue in each outcome."""

    @abc.abstractmethod
    def group(self) -> Any:
        """Return it as a PauliSum."""

    def deviation(self, state: Any) -> float:
        """Return the standard deviation of one shot, in a state of norm 1."""
        group = self.group()
        mean = (state.conj() @ (group @ state)).real
        return states.norm((group - mean) @ state)


class PauliReadout(Readout):
    def __init__(
        self, group: Group, num_qubits: int, as_sum: Callable[[list[Segment]], Any]
    ) -> None:
        self._group, self._num_qubits, self._as_sum = group, num_qubits, as_sum
        self._blocks = [(block, Generators.of(block)) for block in unmirrored(group.whole)]
        x = np.concatenate([group.x, *(np.array(own.x, np.uint64) for _, own in self._blocks)])
        z = np.concatenate([group.z, *(np.array(own.z, np.uint64) for _, own in self._blocks)])
        self._rotations, self._z, self._signs = diagonalise(x, z)
        self._listed = len(group.x)
        own = slice(self._listed)
        self._diagonal = Segment.from_terms(
            np.zeros_like(group.x), self._z[own], self._signs[own] * group.coeffs, num_qubits
        )

    def append_to(self, circuit: Any) -> None:
        for rotation in self._rotations:
            rotation.append_to(circuit)

    def group(self) -> Any:
        return self._as_sum(self._group.segments(self._num_qubits, 1))

    def values(self, outcomes: Array, threads: int) -> Array:
        def reads_minus(k: int) -> Array:
            odd: Array = (_core.count_ones(outcomes & self._z[k]) + (self._signs[k] < 0)) % 2 == 1
            return odd

        total = np.zeros(len(outcomes))
        if self._listed:
            total += _core.entries_at(self._diagonal, outcomes, 0, threads)
        first = self._listed
        for block, generators in self._blocks:
            # The outcome names a column j, and an eigenvector of the block on j and j ^ x.
            j = np.zeros_like(outcomes)
            for k, bit in enumerate(generators.bits, first + 1):
                j |= np.uint64(bit) * reads_minus(k)
            # The first term is i**ys X^x Z^z, and the entry is real or imaginary as that phase is.
            z, ys = generators.z[0], (generators.x[0] & generators.z[0]).bit_count()
            flips = reads_minus(first) + _core.count_ones(j & np.uint64(z)) + ys // 2
            total += (1 - 2 * (flips % 2)) * _core.entries_at(block, j, ys % 2, threads)
            first += len(generators.x)
        return total


def _outcome(key: Any, num_qubits: int, name: str) -> int:
    if isinstance(key, Integral) and 0 <= int(key) < 1 << num_qubits:
        return int(key)
    if isinstance(key, str) and len(key) == num_qubits and not key.strip("01"):
        return int(key, 2)
    raise ValueError(
        f"{name} has the outcome {key!r}; each must be a string of {num_qubits} zeros and ones, "
        "or the integer that it spells"
    )


def _shots(counts: Any, num_qubits: int, name: str) -> tuple[Array, Array]:
    """The outcomes, and how often each came. After error mitigation, that may be negative."""
    if not isinstance(counts, Mapping):
        raise TypeError(
            f"{name} must be a dict from outcomes to their numbers of shots, not "
            f"{type(counts).__name__}; of a sampler's result, pass data.meas.get_counts()"
        )
    outcomes = np.array([_outcome(key, num_qubits, name) for key in counts], np.uint64)
    shots = np.array([check_real(f"{name}[{key!r}]", n) for key, n in counts.items()])
    if not shots.any():
        raise ValueError(f"{name} has no shots")
    if shots.sum() <= len(shots) * EPSILON * np.abs(shots).sum():
        raise ValueError(f"the negative values of {name} leave it no positive sum")
    return outcomes, shots


class MeasurementPlan:
    """Circuits that measure a Hermitian operator, and the estimate from their counts.

    Get one from `measurement_plan` or `PauliSum.measurement_plan`; the class itself cannot be
    called. Run each of `circuits` on the state, as often as `shots` says, and pass the counts to
    `estimate`.
    """

    _readouts: Sequence[Readout]
    _num_qubits: int
    _threads: int | None
    # It warns of a fault in the state, and returns an error that the spread does not show.
    _check: Callable[[Sequence[Results]], float] | None

    def __init__(self) -> None:
        raise TypeError("make a MeasurementPlan with PauliSum.measurement_plan()")

    @cached
    def circuits(self) -> list[Any]:
        """A list with a Qiskit circuit for each commuting group, to follow the state's own circuit.

        Each changes the basis, and measures all qubits into the register ``meas``.
        """
        qiskit = import_optional("qiskit", "qiskit")
        circuits = []
        for readout in self._readouts:
            qubits = qiskit.QuantumRegister(self._num_qubits, "q")
            circuit = qiskit.QuantumCircuit(qubits, qiskit.ClassicalRegister(len(qubits), "meas"))
            readout.append_to(circuit)
            circuit.measure(circuit.qubits, circuit.clbits)
            circuits.append(circuit)
        return circuits

    @cached
    def groups(self) -> list[Any]:
        """A list with the `PauliSum` that each of `circuits` measures. They add up to the operator.

        On over 20 qubits, a potential's terms are fitted to 1e-8. `estimate` does not use them.
        """
        return [readout.group() for readout in self._readouts]

    def shots(self, total: int, *, state: Any = None) -> list[int]:
        """Share out a number of shots among `circuits`, for the least error.

        Parameters
        ----------
        total : int
            The shots in all. Each circuit gets at least ten if there are enough, and two otherwise.
        state : MPS or array_like, optional
            About the state that will be measured. Each circuit's share then goes as its standard
            deviation, which is best. By default it goes as the one-norm of its terms, without the
            identity, which on a fine grid leaves far too few for the potential.

        Returns
        -------
        list of int
            The shots for each circuit, which add up to `total`.

        Examples
        --------
        >>> from paulitrain import PauliSum
        >>> plan = PauliSum.from_list({"Z": 3.0, "X": 1.0}).measurement_plan()
        >>> plan.shots(1020), plan.shots(1020, state=[1, 0])
        ([760, 260], [10, 1010])
        """
        count = len(self._readouts)
        total = check_int("total", total, 2 * count)
        if state is None:
            identity = "I" * self._num_qubits
            weights = [(group - group[identity]).one_norm() for group in self.groups]
        else:
            state = states.unit_state(state, self._num_qubits)
            weights = [readout.deviation(state) for readout in self._readouts]
        if not count:
            return []
        least, running = (
            min(_FEW_SHOTS, total // count),
            np.cumsum(weights if any(weights) else [1] * count),
        )
        spare = total - least * count
        ends = [min(round(spare * float(part)), spare) for part in running[:-1] / running[-1]]
        return [least + end - start for start, end in itertools.pairwise([0, *ends, spare])]

    def estimate(self, counts: Iterable[Mapping[Any, float]]) -> Estimate:
        """Return the expectation value of the sum, and its standard error, from measured counts.

        Parameters
        ----------
        counts : sequence of dict
            One for each of `circuits`, from outcomes to their numbers of shots, which may differ
            between circuits. An outcome is a string of bits in Qiskit's order, or an integer. The
            dict of a single circuit needs no list around it. Probabilities will do too, and
            values may be negative, as they are after error mitigation.

        Returns
        -------
        Estimate
            The named tuple ``(mean, standard_error)``. The error comes from the spread of the
            shots, so it knows nothing of outcomes that never came. It is infinite if a circuit has
            only one shot, or probabilities in place of counts.

        Examples
        --------
        >>> from paulitrain import PauliSum
        >>> plan = PauliSum.from_list({"ZI": 2.0}).measurement_plan()
        >>> plan.estimate([{"00": 3, "10": 1}])
        Estimate(mean=1.0, standard_error=1.0)
        """
        # Qiskit gives the counts of a single circuit without a list around them.
        all_counts = [counts] if isinstance(counts, Mapping) else list(counts)
        if len(all_counts) != len(self._readouts):
            raise ValueError(
                f"counts has {len(all_counts)} items; it needs a dict for each of the "
                f"{len(self._readouts)} circuits"
            )
        results, means, errors = [], [], []
        for i, (readout, own) in enumerate(zip(self._readouts, all_counts, strict=True)):
            outcomes, shots = _shots(own, self._num_qubits, f"counts[{i}]")
            values, total = readout.values(outcomes, thread_count(self._threads)), shots.sum()
            results.append(Results(values, shots / total, total))
            means.append(float(values @ (shots / total)))
            # Signed weights are sampled by their size, which multiplies the spread by their 1-norm.
            sizes = np.abs(shots) / total
            one_norm = np.abs(shots).sum() / total
            spread = math.hypot(*((values - means[-1]) * np.sqrt(one_norm * sizes)))
            errors.append(spread / math.sqrt(total - 1) if total >= 2 else math.inf)
        if self._check:
            errors.append(self._check(results))
        return Estimate(math.fsum(means), math.hypot(*errors))

    def __repr__(self) -> str:
        return f"<MeasurementPlan, {self._num_qubits} qubits, {len(self._readouts)} circuits>"


def plan_of(
    readouts: Sequence[Readout],
    num_qubits: int,
    threads: int | None,
    check: Callable[[Sequence[Results]], float] | None = None,
) -> MeasurementPlan:
    plan = MeasurementPlan.__new__(MeasurementPlan)
    plan._readouts, plan._check = readouts, check
    plan._num_qubits, plan._threads = num_qubits, threads
    return plan
