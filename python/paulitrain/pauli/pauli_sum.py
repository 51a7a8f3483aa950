"""The PauliSum class, and the functions through which the package reaches its segments."""

import functools
import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import (
    SYMMETRY_ROUND_OFF,
    Array,
    as_double,
    as_numbers,
    check_choice,
    check_finite,
    check_int,
    check_nonnegative,
    check_real,
    check_scalar,
    check_type,
    is_scalar,
)
from paulitrain._memory import require_memory
from paulitrain._runtime import cached, thread_count
from paulitrain.circuits.formulas import ORDERS
from paulitrain.pauli import (
    algebra,
    comparison,
    entries,
    evolution,
    grouping,
    products,
    reversal,
    states,
    toolkits,
    truncation,
)
from paulitrain.pauli.carving import unmirrored
from paulitrain.pauli.labels import MAX_QUBITS, as_masks, format_labels, parse_label, parse_labels
from paulitrain.pauli.measurement import MeasurementPlan, PauliReadout, plan_of
from paulitrain.pauli.pending import PendingSum, is_short_list
from paulitrain.pauli.segment import PACKING_BYTES, Segment

_STREAM = "stream the terms with chunks(size), or truncate() first"
_SHOWN = 6


class PauliSum:
    """An immutable sum of distinct Pauli strings with nonzero coefficients.

    Get one from `decompose` or a ``from_*`` method; the class itself cannot be called. A string's
    label, such as ``"XIZ"``, is a Kronecker product from left to right, of up to 64 letters.

    The terms are stored compactly: `coeffs`, `x` and `z` are written out when first read, and
    `chunks` streams them. They come in a fixed order, with each commuting group together.

    Sums ``s`` and ``t`` on the same number of qubits support these operations:

    - ``len(s)`` counts the terms, and iterating gives (label, coefficient) pairs.
    - ``s["XYZ"]`` is one coefficient, or zero if it is absent. ``"XYZ" in s`` tells which.
    - ``s + t`` and ``s - t``, where a number stands for that multiple of the identity.
    - ``-s``, ``s * c``, ``c * s`` and ``s / c``, for a number ``c``.
    - ``s @ t`` is the product of the operators, and ``s ** k`` a power, for an integer ``k >= 0``.
    - ``s @ state`` applies the sum to a vector, to the columns of a matrix or to an `MPS`, and
      ``state @ s`` does so from the other side. An MPS goes through `MPO.from_pauli` and
      `MPO.apply`, at their default tolerances.
    - ``s == t`` if the terms are exactly the same; see also `isclose`. Sums can be hashed.
    - ``numpy.asarray(s)`` is the matrix.

    Examples
    --------
    >>> s = PauliSum.from_list([("XX", 0.5), ("ZI", -1.0)])
    >>> (2 * s + s)["XX"], len(s)
    (1.5, 2)
    >>> dict(s @ s), s @ [1, 0, 0, 0]
    ({'II': 1.25}, array([-1. ,  0. ,  0. ,  0.5]))
    """

    __array_ufunc__ = None

    _pending: PendingSum
    _num_qubits: int
    _threads: int | None
    _dropped: float
    _window: range | None  # the terms that a chunk shows

    def __init__(self) -> None:
        raise TypeError("make a PauliSum with decompose() or PauliSum.from_list()")

    @property
    def _segments(self) -> Sequence[Segment]:
        pending = self._pending
        if pending.waiting:
            pending = self._pending = PendingSum(pending.total(self._workers))
        return pending.merged

    @classmethod
    def _from_terms(cls, terms: toolkits.Terms) -> "PauliSum":
        coeffs = as_double(as_numbers("coefficients", terms.coeffs))
        if coeffs.ndim != 1:
            raise ValueError("each coefficient must be one number")
        check_finite("coefficients", coeffs)
        segment = Segment.from_terms(terms.x, terms.z, coeffs, terms.num_qubits)
        return from_segments([segment], terms.num_qubits)

    @classmethod
    def from_list(
        cls,
        terms: Iterable[tuple[str, complex]] | Mapping[str, complex],
        *,
        num_qubits: int | None = None,
    ) -> "PauliSum":
        """Return the sum of some labelled terms.

        Parameters
        ----------
        terms : iterable of (str, number), or dict
            Labels of equal length, such as ``"XIZ"``, with their coefficients. Repeated labels are
            summed, and zeros are dropped.
        num_qubits : int, optional
            The length of the labels. It is needed only when there are no terms.

        Examples
        --------
        >>> dict(PauliSum.from_list([("XZ", 1.0), ("XZ", 0.5)]))
        {'XZ': 1.5}
        """
        pairs: list[Any] = list(terms.items() if isinstance(terms, Mapping) else terms)
        for pair in pairs:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError(f"terms must be (label, coefficient) pairs, not {pair!r}")
        if num_qubits is None:
            if not pairs:
                raise ValueError("terms is empty, so pass num_qubits")
            parse_label(pairs[0][0])
            num_qubits = len(pairs[0][0])
        num_qubits = check_int("num_qubits", num_qubits, 1, MAX_QUBITS)
        x, z = parse_labels([label for label, _ in pairs], num_qubits)
        return cls._from_terms(toolkits.Terms(x, z, [c for _, c in pairs], num_qubits))

    @classmethod
    def from_arrays(
        cls, x: ArrayLike, z: ArrayLike, coeffs: ArrayLike, *, num_qubits: int
    ) -> "PauliSum":
        """Return the sum of terms given as bit masks. Repeated strings are summed.

        Parameters
        ----------
        x : array_like of int
            For each term, the bits of its letters X and Y. The leftmost letter is the highest bit.
        z : array_like of int
            The bits of its letters Z and Y.
        coeffs : array_like
            Its coefficient.
        num_qubits : int
            The length of the strings, from 1 to 64.

        Examples
        --------
        >>> dict(PauliSum.from_arrays([0b10, 0b01], [0b00, 0b11], [1.0, 2.0], num_qubits=2))
        {'ZY': 2.0, 'XI': 1.0}
        """
        n = check_int("num_qubits", num_qubits, 1, MAX_QUBITS)
        x, z, coeffs = as_masks("x", x, n), as_masks("z", z, n), as_numbers("coeffs", coeffs)
        if not x.shape == z.shape == coeffs.shape:
            raise ValueError(
                f"x, z and coeffs have the shapes {x.shape}, {z.shape} and {coeffs.shape}; "
                "each must have one item per term"
            )
        return cls._from_terms(toolkits.Terms(x, z, coeffs, n))

    @property
    def num_qubits(self) -> int:
        """The length of each label."""
        return self._num_qubits

    @property
    def dropped_weight(self) -> float:
        """The total ``abs(c)`` of the terms cut by `truncate`, or by `decompose` with a tolerance.

        It also counts the imaginary parts of an operator that is Hermitian to round-off. It is
        carried through all algebra, and bounds the error in the spectral norm. That of a chunk or
        of a commuting group is zero.
        """
        return self._dropped

    @cached
    def coeffs(self) -> Array:
        """The coefficients, as a read-only array of float64 if all are real, or else complex128."""
        if self._window is None and len(self._segments) == 1:
            (segment,) = self._segments
            if len(segment.values) == segment.num_terms:
                segment.values.setflags(write=False)
                return segment.values
        return self._write("c", self._span())

    @cached
    def x(self) -> Array:
        """For each term, the bits of its letters X and Y, as a read-only uint64 array.

        The leftmost letter is the highest bit, so ``"XIY"`` has ``0b101``.
        """
        return self._write("x", self._span())

    @cached
    def z(self) -> Array:
        """For each term, the bits of its letters Z and Y, laid out as in `x`."""
        return self._write("z", self._span())

    @property
    def real(self) -> "PauliSum":
        """The sum with the real parts of the coefficients, which is ``(s + s.adjoint()) / 2``."""
        return self._with(map(algebra.real_part, segments_of(self)), self._dropped)

    @property
    def imag(self) -> "PauliSum":
        """The sum with the imaginary parts of the coefficients: ``s == s.real + 1j * s.imag``."""
        return self._with(map(algebra.imaginary_part, segments_of(self)), self._dropped)

    def labels(self) -> list[str]:
        """Return a list of the labels, such as ``"XIZ"``, in the order of `coeffs`."""
        require_memory(len(self) * (80 + 5 * self._num_qubits), f"{len(self)} labels", _STREAM)
        return format_labels(self.x, self.z, self._num_qubits)

    def chunks(self, size: int) -> Iterator["PauliSum"]:
        """Return an iterator over smaller sums, which hold the terms in order.

        A chunk costs nothing until it is read, so this streams a sum too large to write out.

        Parameters
        ----------
        size : int
            The number of terms in each chunk. The last may have fewer.
        """
        size = check_int("size", size, 1)
        span = self._span()
        return (self._view(span[i : i + size]) for i in range(0, len(span), size))

    def one_norm(self) -> float:
        """Return the sum of ``abs(c)`` over all coefficients, without writing them out."""
        if self._window is not None:
            return float(np.abs(self.coeffs).sum())
        return float(sum(map(algebra.one_norm, self._segments)))

    def truncate(
        self, *, atol: float = 0.0, max_terms: int | None = None, budget: float = 0.0
    ) -> "PauliSum":
        """Return the sum without its smallest terms; its `dropped_weight` says what that cost.

        A term is dropped if any of the limits calls for it. The defaults drop nothing.

        Parameters
        ----------
        atol : float, default 0
            Drop every term with ``abs(c) <= atol``.
        max_terms : int, optional
            Keep at most this many. By default there is no limit.
        budget : float, default 0
            Drop as many as fit in this total of ``abs(c)``, counting those under `atol`.

        Examples
        --------
        >>> s = PauliSum.from_list([("X", 1.0), ("Y", 0.25), ("Z", 0.125)]).truncate(budget=0.2)
        >>> s.labels(), s.dropped_weight
        (['X', 'Y'], 0.125)
        """
        atol, budget = check_nonnegative("atol", atol), check_nonnegative("budget", budget)
        if max_terms is not None:
            max_terms = check_int("max_terms", max_terms, 0)
        segments, dropped = segments_of(self), 0.0
        if atol:
            segments, dropped = truncation.drop_small(segments, atol)
        if max_terms is not None or budget > dropped:
            segments, more = truncation.drop_smallest(
                [segment for segment in segments if len(segment.values)],
                max_terms,
                max(0.0, budget - dropped),
                self._workers,
            )
            dropped += more
        return self._with(segments, self._dropped + dropped)

    def adjoint(self) -> "PauliSum":
        """Return the conjugate transpose, which has the conjugate coefficients."""
        return self._with(map(algebra.adjoint, segments_of(self)), self._dropped)

    def reverse_qubits(self) -> "PauliSum":
        """Return the sum with each label written backwards. It stays compact.

        Use it where another tool numbers the qubits from the other end.

        Examples
        --------
        >>> dict(PauliSum.from_list({"XIZ": 2.0}).reverse_qubits())
        {'ZIX': 2.0}
        """
        return self._with(reversal.reversed_qubits(segments_of(self), self._workers), self._dropped)

    def kron(self, other: "PauliSum") -> "PauliSum":
        """Return the Kronecker product, with this sum's letters on the left.

        It stays compact if either sum is diagonal, as in a Kronecker sum.

        Parameters
        ----------
        other : PauliSum
            The right factor. The two may have up to 64 qubits together.

        Examples
        --------
        >>> dict(PauliSum.from_list({"X": 2.0}).kron(PauliSum.from_list({"IZ": 3.0})))
        {'XIZ': 6.0}
        """
        check_type("other", other, PauliSum)
        n = check_int(
            "the product's number of qubits", self.num_qubits + other.num_qubits, 1, MAX_QUBITS
        )
        if len(self) * len(other) >= 2**63:
            raise ValueError("the product has 2**63 terms or more, too many to number")
        segments = products.kron(summands_of(self), summands_of(other), self._workers)
        return from_segments(segments, n, self._threads, self._dropped_in_product(other))

    def isclose(self, other: "PauliSum", *, atol: float = 0.0, rtol: float = 1e-10) -> bool:
        """Return whether the two sums differ by little.

        Differences are added up, because very many tiny terms can make a large operator.

        Parameters
        ----------
        other : PauliSum
            A sum on the same number of qubits.
        atol : float, default 0
            Coefficients that differ by at most this count as equal.
        rtol : float, default 1e-10
            The other differences may add up to this times the larger `one_norm`.

        Examples
        --------
        >>> s = PauliSum.from_list({"X": 1.0})
        >>> s.isclose(s + 1e-12), s.isclose(s + 1e-6), s.isclose(s + 1e-6, atol=1e-5)
        (True, False, True)
        """
        check_type("other", other, PauliSum)
        self._check_qubits("compare", other)
        atol, rtol = check_nonnegative("atol", atol), check_nonnegative("rtol", rtol)
        return comparison.are_close(
            segments_of(self), segments_of(other), atol, rtol, self._workers
        )

    def expectation(self, state: Any) -> Any:
        """Return ``conj(state) @ s @ state``, without forming a matrix or a second state.

        Its round-off is about 1e-16 times `one_norm`. A RuntimeWarning says if that has taken its
        digits, as for a stencil on a very fine grid.

        Parameters
        ----------
        state : array_like or MPS
            A vector of length ``2**num_qubits``. It is not normalised first.

        Returns
        -------
        float or complex
            A float if the coefficients are real.

        Examples
        --------
        >>> PauliSum.from_list({"X": 2.0, "Z": 1.0}).expectation([1, 1])
        4.0
        """
        segments = summands_of(self)
        value = states.expectation(state, segments, self._num_qubits, self._workers)
        states.check_round_off(value, state, segments, self._num_qubits, self._workers)
        return value.real if is_real(self) else value

    def commuting_groups(self, *, strategy: str = "xor") -> list["PauliSum"]:
        """Return a list of sums that add up to this one, in each of which all terms commute.

        Parameters
        ----------
        strategy : {"xor", "fewest", "qubitwise"}, default "xor"
            "xor" groups by `x` and the parity of the Y count, which costs nothing. "fewest" looks
            for few groups by graph colouring, and never has more than "xor". "qubitwise" does so
            with terms that commute on every single qubit, and takes up to ``2**20`` terms.

        Examples
        --------
        >>> s = PauliSum.from_list({"ZZ": 1.0, "XI": 1.0, "IX": 1.0})
        >>> len(s.commuting_groups()), len(s.commuting_groups(strategy="fewest"))
        (3, 2)
        """
        check_choice("strategy", strategy, grouping.STRATEGIES)
        if strategy == "xor":
            return [self._with(blocks) for blocks in grouping.xor_groups(segments_of(self))]
        groups = grouping.groups(segments_of(self), strategy, self._workers)
        return [self._with(group.segments(self._num_qubits, self._workers)) for group in groups]

    def measurement_plan(self, *, strategy: str = "xor") -> MeasurementPlan:
        """Plan how to estimate the expectation value of this Hermitian sum from shots.

        Parameters
        ----------
        strategy : {"xor", "fewest", "qubitwise"}, default "xor"
            How terms are grouped, as in `commuting_groups`. With "qubitwise" the circuits have no
            CNOT.

        Returns
        -------
        MeasurementPlan
            A circuit for each group, and the estimator for their counts.

        Examples
        --------
        >>> from paulitrain import decompose, laplacian
        >>> decompose(laplacian(40)).measurement_plan()
        <MeasurementPlan, 40 qubits, 41 circuits>
        """
        check_choice("strategy", strategy, grouping.STRATEGIES)
        segments = hermitian_segments(self, "measure its real and imag apart")
        groups = grouping.groups(segments, strategy, self._workers)
        as_sum = functools.partial(
            from_segments, num_qubits=self._num_qubits, threads=self._threads
        )
        readouts = [PauliReadout(group, self._num_qubits, as_sum) for group in groups]
        return plan_of(readouts, self._num_qubits, self._threads)

    def evolution_circuit(
        self,
        time: float,
        *,
        steps: int = 1,
        order: int = 2,
        strategy: str = "xor",
        controlled: bool = False,
    ) -> Any:
        """Return a Qiskit circuit for ``exp(-1j * time * s)``, of CNOTs and one-qubit gates.

        The sum must be Hermitian, and the circuit has its global phase. To have the steps chosen
        for a tolerance, call the function `paulitrain.evolution_circuit`.

        Parameters
        ----------
        time : float
            The total time, which may be negative.
        steps : int, default 1
            The number of Trotter steps. The error is ``O(time**(order + 1) / steps**order)``.
        order : {1, 2, 4}, default 2
            1 applies each group once in a step, and 2 takes half steps out and back. 4 is Suzuki's
            formula, which takes five steps of order 2.
        strategy : {"xor", "shallow"}, default "xor"
            "xor" exponentiates each of `commuting_groups` exactly, as `trotter` does, and suits
            matrices and grids. "shallow" takes single terms, in an order that lets them share
            CNOTs, and suits molecules and spin models.
        controlled : bool, default False
            Whether to add a last qubit, so that the evolution happens only where that is 1.

        Raises
        ------
        MemoryError
            If the circuit would have more than about ten million gates.
        """
        time, steps = check_real("time", time), check_int("steps", steps, 1)
        check_choice("order", order, ORDERS)
        check_choice("strategy", strategy, evolution.STRATEGIES)
        check_choice("controlled", controlled, (False, True))
        segments = unmirrored(hermitian_segments(self, "its evolution is not unitary"))
        return evolution.evolution_circuit(
            segments, self._num_qubits, time, steps, order, strategy, bool(controlled)
        )

    def to_matrix(self, sparse: bool = False) -> Any:
        """Return the operator as a matrix. Each commuting group costs one fast transform.

        Parameters
        ----------
        sparse : bool, default False
            Whether to return a SciPy CSR array rather than a NumPy array.

        Returns
        -------
        numpy.ndarray or scipy.sparse.csr_array
            Of side ``2**num_qubits``, and float64 if every entry is real, or else complex128.
        """
        build = entries.sparse_matrix if sparse else entries.dense_matrix
        return build(summands_of(self), self._num_qubits, self._workers)

    def to_qiskit(self) -> Any:
        """Return Qiskit's ``SparsePauliOp`` with the same labels and matrix."""
        return toolkits.to_qiskit(self._terms(48 + 2 * self._num_qubits), self._workers)

    def to_pennylane(
        self, *, wire_order: Sequence[Hashable] | None = None, sentence: bool = False
    ) -> Any:
        """Return PennyLane's ``LinearCombination`` or ``PauliSentence`` with the same terms.

        Parameters
        ----------
        wire_order : sequence, optional
            The wire of each letter, from the left. By default, letter i is on wire i.
        sentence : bool, default False
            Whether to return a ``PauliSentence``, which is faster. It has no record of idle wires
            or of their order, so pass ``wire_order`` to its ``to_mat``.
        """
        terms = self._terms((200 if sentence else 1000) * self._num_qubits)
        return toolkits.to_pennylane(terms, wire_order, sentence)

    def to_openfermion(self) -> Any:
        """Return OpenFermion's ``QubitOperator``, in which qubit 0 is the leftmost letter."""
        return toolkits.to_openfermion(self._terms(200 + 64 * self._num_qubits))

    def to_cirq(self) -> Any:
        """Return a ``cirq.PauliSum``, in which ``LineQubit(0)`` is the leftmost letter."""
        return toolkits.to_cirq(self._terms(400 + 128 * self._num_qubits))

    @classmethod
    def from_qiskit(cls, operator: Any) -> "PauliSum":
        """Return the sum with the labels and the matrix of a Qiskit operator.

        Parameters
        ----------
        operator : SparsePauliOp, SparseObservable, PauliList or Pauli
            It must have no unbound parameters. The strings of a list are added up.
        """
        return cls._from_terms(toolkits.from_qiskit(operator))

    @classmethod
    def from_pennylane(
        cls,
        operator: Any,
        *,
        num_qubits: int | None = None,
        wire_order: Sequence[Hashable] | None = None,
    ) -> "PauliSum":
        """Return the sum with the terms of a PennyLane operator.

        Parameters
        ----------
        operator : Operator, PauliSentence or PauliWord
            It must be made of Pauli words.
        num_qubits : int, optional
            By default, the length of `wire_order`, or else one more than the highest wire.
        wire_order : sequence, optional
            The wire of each letter, from the left. By default wire i is letter i, so it is needed
            if the wires are not integers.
        """
        return cls._from_terms(toolkits.from_pennylane(operator, num_qubits, wire_order))

    @classmethod
    def from_openfermion(cls, operator: Any, *, num_qubits: int | None = None) -> "PauliSum":
        """Return the sum with the terms of an OpenFermion operator.

        Parameters
        ----------
        operator : QubitOperator or IsingOperator
            Its qubit 0 becomes the leftmost letter.
        num_qubits : int, optional
            By default, one more than the highest qubit that it acts on, since it has no record of
            idle qubits.
        """
        return cls._from_terms(toolkits.from_openfermion(operator, num_qubits))

    @classmethod
    def from_cirq(
        cls,
        operator: Any,
        *,
        num_qubits: int | None = None,
        qubits: Sequence[Hashable] | None = None,
    ) -> "PauliSum":
        """Return the sum with the terms of a Cirq operator.

        Parameters
        ----------
        operator : cirq.PauliSum, cirq.PauliString or cirq.DensePauliString
            It may also be a Pauli gate on a qubit, such as ``cirq.X(q)``.
        num_qubits : int, optional
            By default, the length of `qubits`, or else one more than the highest ``LineQubit``.
        qubits : sequence, optional
            The qubit of each letter, from the left. By default ``LineQubit(i)`` is letter i, so it
            is needed for any other kind of qubit.
        """
        return cls._from_terms(toolkits.from_cirq(operator, num_qubits, qubits))

    def __len__(self) -> int:
        return len(self._span())

    def __getitem__(self, label: str) -> Any:
        x, z = parse_label(label, self._num_qubits)
        start = 0
        for segment in self._segments:
            position = segment.find(x, z)
            if position is not None and start + position in self._span():
                return self._write("c", range(start + position, start + position + 1)).item()
            start += segment.num_terms
        return self._dtype().type(0).item()

    def __contains__(self, label: str) -> bool:
        return bool(self[label])

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        for chunk in self.chunks(1 << 14):
            yield from zip(chunk.labels(), chunk.coeffs.tolist(), strict=True)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a PauliSum does not hold its matrix, so a copy cannot be avoided")
        return np.asarray(self.to_matrix(), dtype)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PauliSum):
            return NotImplemented
        return other._num_qubits == self._num_qubits and comparison.are_equal(
            segments_of(self), segments_of(other), self._workers
        )

    def __hash__(self) -> int:
        return self._hash

    @cached
    def _hash(self) -> int:
        return comparison.hash_of(segments_of(self))

    def __add__(self, other: "PauliSum | complex") -> "PauliSum":
        if is_scalar(other):
            number = check_scalar("the number added", other)
            return self + self.from_list({"I" * self._num_qubits: number}) if number else self
        if not isinstance(other, PauliSum):
            _refuse_array_term(other)
            return NotImplemented
        self._check_qubits("add", other)
        added, dropped = segments_of(other), self._dropped + other._dropped
        if not is_short_list(added):
            segments = algebra.add([*segments_of(self), *added], self._workers)
            return self._with(segments, dropped)
        pending = self._pending
        if self._window is not None or pending.is_full:
            pending = PendingSum(segments_of(self))
        total = self._with([], dropped)
        total._pending = PendingSum(pending.merged, (*pending.waiting, *added))
        return total

    def __radd__(self, other: complex) -> "PauliSum":
        return self.__add__(other)

    def __sub__(self, other: "PauliSum | complex") -> "PauliSum":
        if is_scalar(other):
            return self + -check_scalar("the number subtracted", other)
        _refuse_array_term(other)
        return self + -other if isinstance(other, PauliSum) else NotImplemented

    def __rsub__(self, other: complex) -> "PauliSum":
        if is_scalar(other):
            return -self + other
        _refuse_array_term(other)
        return NotImplemented

    def __neg__(self) -> "PauliSum":
        return self * -1

    def __mul__(self, factor: complex) -> "PauliSum":
        if not is_scalar(factor):
            if isinstance(factor, PauliSum | np.ndarray):
                raise TypeError("* scales a PauliSum by a number; use @ for a sum or a state")
            return NotImplemented
        factor = check_scalar("factor", factor)
        segments = [algebra.scale(segment, factor) for segment in segments_of(self)]
        return self._with(segments, abs(factor) * self._dropped)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "PauliSum":
        if not is_scalar(divisor):
            return NotImplemented
        divisor = check_scalar("divisor", divisor)
        if not divisor:
            raise ZeroDivisionError("cannot divide a PauliSum by zero")
        # What is left of a complex divisor is near 1 in size, so its reciprocal is in range.
        part = max(divisor.real, divisor.imag, key=abs)
        segments = [algebra.divide(segment, part) for segment in segments_of(self)]
        quotient = self._with(segments, self._dropped / abs(part))
        return quotient * (1 / (divisor / part)) if divisor.imag else quotient

    def __matmul__(self, other: Any) -> Any:
        n = self._num_qubits
        if isinstance(other, PauliSum):
            self._check_qubits("multiply", other)
            segments = products.product(summands_of(self), summands_of(other), n, self._workers)
            return self._with(segments, self._dropped_in_product(other))
        return states.apply(other, summands_of(self), n, self._workers)

    def __pow__(self, exponent: int) -> "PauliSum":
        count = check_int("the exponent", exponent, 0)
        if count < 2:
            return self if count else self * 0 + 1
        root = self ** (count // 2)
        power: PauliSum = root @ root @ self if count % 2 else root @ root
        return power

    def __rmatmul__(self, other: Any) -> Any:
        transposed = self._with(map(algebra.transpose, segments_of(self)))
        if states.is_array(other):
            return (transposed @ states.as_rows(other, self._num_qubits).T).T
        return transposed.__matmul__(other)

    def __repr__(self) -> str:
        shown = [f"{c:.6g} {label}" for label, c in self._view(self._span()[:_SHOWN])]
        body = ", ".join(shown + ["..."] * (len(self) > _SHOWN)) or "0"
        return f"<PauliSum, {self._num_qubits} qubits, {len(self)} terms: {body}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return from_segments, (segments_of(self), self._num_qubits, None, self._dropped)

    @property
    def _workers(self) -> int:
        return thread_count(self._threads)

    def _check_qubits(self, verb: str, other: "PauliSum") -> None:
        if other._num_qubits != self._num_qubits:
            raise ValueError(
                f"cannot {verb} sums on {self._num_qubits} and {other._num_qubits} qubits"
            )

    def _dropped_in_product(self, other: "PauliSum") -> float:
        """The one-norm of a product is at most the product of the one-norms."""
        own = self._dropped * (other.one_norm() + other._dropped) if self._dropped else 0.0
        return own + (other._dropped * self.one_norm() if other._dropped else 0.0)

    def _with(self, segments: Iterable[Segment], dropped: float = 0.0) -> "PauliSum":
        return from_segments(segments, self._num_qubits, self._threads, dropped)

    def _view(self, window: range) -> "PauliSum":
        return from_segments(self._segments, self._num_qubits, self._threads, window=window)

    def _span(self) -> range:
        if self._window is not None:
            return self._window
        return range(sum(segment.num_terms for segment in self._segments))

    def _dtype(self) -> np.dtype[Any]:
        is_complex = any(segment.values.dtype.kind == "c" for segment in self._segments)
        return np.dtype(np.complex128 if is_complex else np.float64)

    def _write(self, field: str, span: range) -> Array:
        dtype = self._dtype() if field == "c" else np.dtype(np.uint64)
        require_memory(len(span) * dtype.itemsize, f"writing out {len(span)} terms", _STREAM)
        out = np.empty(len(span), dtype)
        start = 0
        for segment in self._segments:
            stop = start + segment.num_terms
            low, high = max(start, span.start), min(stop, span.stop)
            if low < high:
                part = out[low - span.start : high - span.start]
                segment.write(field, low - start, part, self._workers)
            start = stop
        out.flags.writeable = False
        return out

    def _terms(self, bytes_per_term: int) -> toolkits.Terms:
        require_memory(len(self) * bytes_per_term, f"converting {len(self)} terms", _STREAM)
        return toolkits.Terms(self.x, self.z, self.coeffs, self._num_qubits)


def _refuse_array_term(other: object) -> None:
    """Left to NumPy, the error would speak of ufuncs or of concatenation."""
    if isinstance(other, np.ndarray):
        raise TypeError(
            "cannot add or subtract a PauliSum and an array; decompose() the array, or take "
            "numpy.asarray() of the sum"
        )


def from_segments(
    segments: Iterable[Segment],
    num_qubits: int,
    threads: int | None = None,
    dropped: float = 0.0,
    window: range | None = None,
) -> PauliSum:
    """Wrap segments, which are neither checked nor copied."""
    pauli_sum = PauliSum.__new__(PauliSum)
    pauli_sum._pending = PendingSum([segment for segment in segments if len(segment.values)])
    pauli_sum._num_qubits = num_qubits
    pauli_sum._threads = threads
    pauli_sum._dropped = dropped
    pauli_sum._window = window
    return pauli_sum


def segments_of(pauli_sum: PauliSum) -> Sequence[Segment]:
    """Segments that hold these terms and no others."""
    if pauli_sum._window is None:
        return pauli_sum._segments
    return PauliSum._from_terms(pauli_sum._terms(PACKING_BYTES))._segments


def summands_of(pauli_sum: PauliSum) -> Sequence[Segment]:
    """Segments that add up to it, and that every kernel can read. See `unmirrored`."""
    return unmirrored(segments_of(pauli_sum))


def blocks_of(pauli_sum: PauliSum) -> Iterator[Segment]:
    """A segment for each block. A commuting group is one block, or a few in a row."""
    return itertools.chain.from_iterable(segment.split() for segment in summands_of(pauli_sum))


def is_real(pauli_sum: PauliSum) -> bool:
    """Whether `coeffs` is float64, without writing it out."""
    return pauli_sum._dtype().kind != "c"


def hermitian_segments(pauli_sum: PauliSum, consequence: str) -> Sequence[Segment]:
    """The real segments of a sum that is Hermitian to round-off."""
    if is_real(pauli_sum):
        return segments_of(pauli_sum)
    real, imaginary = segments_of(pauli_sum.real), algebra.entry_size(segments_of(pauli_sum.imag))
    if imaginary > SYMMETRY_ROUND_OFF * algebra.entry_size(real):
        raise ValueError(
            "the sum is not Hermitian, since the imaginary parts of its coefficients make "
            f"matrix entries of root mean square {imaginary:.3g}; {consequence}"
        )
    return real
