"""The choice of a block encoding: Fourier series for smooth bands, or else Pauli strings."""

import math
from typing import Any, NamedTuple

from paulitrain.algorithms.band_series import band_series
from paulitrain.algorithms.series import NotSmoothError
from paulitrain.circuits.band_encoding import encode_bands
from paulitrain.circuits.gates import new_circuit
from paulitrain.circuits.string_encoding import encode_strings
from paulitrain.decomposition.expansion import decompose
from paulitrain.decomposition.stencil import Stencil
from paulitrain.decomposition.tridiagonal import Tridiagonal, bands_of
from paulitrain.pauli import algebra
from paulitrain.pauli.pauli_sum import PauliSum, segments_of

# Each term takes some 50 gates, so these make a circuit of a few million.
_MOST_TERMS = 1 << 16
# Rough bands on more qubits than this have more terms than that.
_ROUGH_QUBITS = 16
# On a coarse grid a strong end can stretch the series' scale. The Pauli terms are used there if
# their scale is this many times smaller.
_COARSE_QUBITS, _WORTH_TERMS = 8, 1.5


class BlockEncoding(NamedTuple):  # numpydoc ignore=PR01
    """An operator as a block of a unitary matrix, as `block_encoding` returns it.

    Attributes
    ----------
    circuit : qiskit.QuantumCircuit
        Its first qubits are the operator's, and the others are helpers. Its top left block is the
        part in which all helpers start and end at 0.
    scale : float
        The factor by which that block is the operator. It is at least the operator's norm, and the
        cost of an algorithm grows with it.
    error : float
        A bound on the norm of ``scale * block - operator``, over the norm of the operator.
    """

    circuit: Any
    scale: float
    error: float


def _of_strings(operator: PauliSum, tol: float) -> BlockEncoding:
    # The root mean square of any group's entries is a lower bound on the norm.
    norm = algebra.entry_size(segments_of(operator))
    terms = operator.truncate(budget=tol * norm)
    if len(terms) > _MOST_TERMS:
        raise MemoryError(
            f"the sum has {len(terms)} terms, and the limit for a block encoding is {_MOST_TERMS}; "
            "allow a larger tol, or for bands pass the Tridiagonal or Stencil itself"
        )
    if not len(terms):
        return BlockEncoding(new_circuit(operator.num_qubits), 0.0, float(bool(norm)))
    error = min((terms.dropped_weight - operator.dropped_weight) / norm, tol)
    return BlockEncoding(encode_strings(terms.labels(), terms.coeffs), terms.one_norm(), error)


def encode(operator: PauliSum | Tridiagonal | Stencil, tol: float) -> BlockEncoding:
    if isinstance(operator, PauliSum):
        return _of_strings(operator, tol)
    try:
        series, error = band_series(bands_of(operator), tol)
    except NotSmoothError as rough:
        if (
            operator.num_qubits <= _ROUGH_QUBITS
            and len(terms := decompose(operator)) <= _MOST_TERMS
        ):
            # Beside a large kinetic part, all terms of q would count as small.
            return _of_strings(terms, 0.0)
        raise ValueError(
            f"no short Fourier series fits {rough} to tol={tol:g}, as happens with a jump, a kink, "
            "a hole or a narrow peak; allow a larger tol, smooth it, or use up to about 12 qubits"
        ) from None
    if not series.couplings and not series.diagonals:
        return BlockEncoding(new_circuit(operator.num_qubits), 0.0, error)
    circuit, scale = encode_bands(series)
    if not math.isfinite(scale):
        raise OverflowError("the scale of this block encoding is past the range of float64")
    if operator.num_qubits <= _COARSE_QUBITS:
        terms = decompose(operator)
        if _WORTH_TERMS * terms.one_norm() < scale:
            return _of_strings(terms, 0.0)
    return BlockEncoding(circuit, scale, error)
