"""The choice of a circuit for exp(-i t H): split-step Fourier if it serves, or Pauli groups."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from paulitrain._checks import EPSILON
from paulitrain.algorithms.formula_errors import CommutatorBound, Vectors
from paulitrain.algorithms.reference_waves import NoSplittingError
from paulitrain.algorithms.separation import separated
from paulitrain.algorithms.splitting import split_for_all_states, split_for_state
from paulitrain.algorithms.train_errors import Trains
from paulitrain.circuits.formulas import Choice, cheapest
from paulitrain.circuits.gates import MAX_GATES, check_size, count_cnots, new_circuit
from paulitrain.circuits.networks import PauliNetwork, network_syntheses
from paulitrain.circuits.split_step import SplitStep
from paulitrain.decomposition.entries import Entries
from paulitrain.decomposition.expansion import decompose
from paulitrain.decomposition.fitted_entries import checked_nodes
from paulitrain.decomposition.layers import Bands
from paulitrain.decomposition.stencil import Stencil
from paulitrain.decomposition.tridiagonal import Tridiagonal, bands_of
from paulitrain.pauli.evolution import BlockFormula, check_range, least_gates, network_of
from paulitrain.pauli.pauli_sum import PauliSum, from_segments, hermitian_segments, summands_of
from paulitrain.pauli.segment import Segment
from paulitrain.train import chain
from paulitrain.train.chain import Cores

Formula: TypeAlias = BlockFormula | PauliNetwork

# A Pauli network is tried on up to so many terms, for which its search takes a second or two.
_NETWORK_TERMS = 4000
# Molecules have about 8 terms in a group. Bands have more, and lose by splitting their groups.
_TERMS_PER_GROUP = 12
# The share of the tolerance that terms may be dropped for, or that a fit of the bands may take.
_DROPPED_SHARE = 0.02
# Trains are not tried if the bound asks for over this many times the limit on gates.
_BOUND_SLACK = 100

_ADVICE = "allow a larger tol or take a shorter time"


def _finished(formula: SplitStep | Formula, choice: Choice, time: float, method: str) -> Any:
    circuit = formula.circuit(time, choice.steps, choice.order)
    circuit.metadata = {
        "error": choice.error,
        "steps": choice.steps,
        "order": choice.order,
        "method": method,
    }
    return circuit


def _identity(num_qubits: int, error: float) -> Any:
    circuit = new_circuit(num_qubits)
    circuit.metadata = {"error": error, "steps": 0, "order": 1, "method": "xor"}
    return circuit


def _formula(total: PauliSum, segments: Sequence[Segment]) -> tuple[Formula, list[PauliSum]]:
    """Return the one with the fewest CNOTs in a step, and its groups in order."""
    identity = "I" * total.num_qubits
    blocks, groups = BlockFormula(segments), total.commuting_groups()
    is_short = len(total) <= min(_NETWORK_TERMS, _TERMS_PER_GROUP * len(groups))
    if len(groups) > 1 and is_short and network_syntheses():
        network = network_of(segments)
        if count_cnots(network.circuit(1.0, 1, 2)) < count_cnots(blocks.circuit(1.0, 1, 2)):
            terms = network.terms + [(identity, total[identity])] * (identity in total)
            return network, [PauliSum.from_list([term]) for term in terms]
    return blocks, groups


def _error_of(
    total: PauliSum,
    groups: Sequence[PauliSum],
    formula: Formula,
    time: float,
    tol: float,
    state: Cores | None,
) -> Callable[[int, int], float]:
    """Return the error for some steps and an order, by the first measure that can afford it."""
    bound, measures = CommutatorBound(groups, time), list[Callable[[int, int], float | None]]()
    if len(groups) == 1:
        return bound
    if Vectors.can_hold(total.num_qubits, len(groups)):
        vectors = Vectors(total, groups, time, tol)
        if state:
            measures.append(vectors.state_error(chain.to_dense(state).astype(complex)))
        measures.append(vectors.operator_error)
    elif state and formula.gates(1, 2) * math.sqrt(bound(1, 2) / tol) <= _BOUND_SLACK * MAX_GATES:
        measures.append(Trains(groups, state, time, tol))

    def error_of(steps: int, order: int) -> float:
        for measure in measures:
            if (error := measure(steps, order)) is not None:
                return error
        return bound(steps, order)

    return error_of


def _from_groups(
    operator: PauliSum, time: float, tol: float, state: Cores | None, lacking: float, advice: str
) -> Any:
    """`lacking` bounds the norm by which the sum differs from the user's operator."""
    n, segments = operator.num_qubits, hermitian_segments(operator, "its evolution is not unitary")
    total = from_segments(segments, n).truncate(budget=_DROPPED_SHARE * tol / abs(time))
    lost = abs(time) * (lacking + total.dropped_weight + EPSILON * total.one_norm())
    if not len(total):
        return _identity(n, lost)
    summands = summands_of(total)
    check_range(summands, time)
    check_size(least_gates(summands, 1, 1), advice)
    formula, groups = _formula(total, summands)
    if lost > tol / 2:
        # A fine grid has too many gates as well, which says more about what to do.
        check_size(cheapest(formula.gates, CommutatorBound(groups, time), tol, (2,)).gates, advice)
        raise ValueError(f"round-off in the phases alone gives an error of {lost:.1e}; {_ADVICE}")
    error_of = _error_of(total, groups, formula, time, tol, state)
    choice = cheapest(formula.gates, error_of, tol - lost, (2, 4))
    if choice.order == 2 and choice.steps == 1:
        choice = cheapest(formula.gates, error_of, tol - lost, (1,), choice)
    check_size(choice.gates, advice)
    method = "xor" if isinstance(formula, BlockFormula) else "shallow"
    return _finished(formula, choice._replace(error=choice.error + lost), time, method)


def _sizes(bands: Bands, parts: Sequence[Entries]) -> list[float]:
    """Return about the largest entry of each."""
    nodes = zip(checked_nodes(bands.counts, bands.point_rows), bands.counts, strict=True)
    inside = [np.minimum(along, (1 << n) - 2) for along, n in nodes]
    return [float(np.abs(entries.checked_at(inside)).max()) for entries in parts]


def circuit_within(
    operator: PauliSum | Tridiagonal | Stencil,
    time: float,
    tol: float,
    state: Cores | None,
    threads: int,
) -> Any:
    """The state has the norm 1."""
    if not time:
        return _identity(operator.num_qubits, 0.0)
    if isinstance(operator, PauliSum):
        advice = f"{_ADVICE}. For a differential operator, pass what discretize returns, and state="
        return _from_groups(operator, time, tol, state, 0.0, advice)
    bands = bands_of(operator)
    try:
        if (parts := separated(bands)) is None:
            raise NoSplittingError("its couplings are complex or vary, as with a varying p or w")
        if state:
            formula, choice = split_for_state(parts, state, time, tol, threads)
        else:
            formula, choice = split_for_all_states(parts, time, tol)
        check_size(choice.gates, _ADVICE)
        return _finished(formula, choice, time, "fourier")
    except NoSplittingError as error:
        advice = (
            f"its steps must be shorter than h**2, so use fewer qubits, or {_ADVICE}. Kinetic and "
            f"potential energy cannot be split, since {error}"
        )
    # A step has at least n**2 gates, and rotates the strongest coupling by about a radian at most.
    couplings = _sizes(bands, [axis.upper for axis in bands.axes])
    if operator.num_qubits > 1:
        check_size(abs(time) * max(couplings) * operator.num_qubits**2, advice)
    diagonals = _sizes(bands, [*bands.potentials, *(axis.diagonal for axis in bands.axes)])
    size = 4 * sum(couplings) + sum(diagonals)
    terms = decompose(operator, tol=min(_DROPPED_SHARE * tol / (abs(time) * size or 1), 1e-3))
    return _from_groups(terms, time, tol, state, terms.dropped_weight, advice)
