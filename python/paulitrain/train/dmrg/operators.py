"""An MPO or a Pauli sum in the forms that solvers need: scaled cores, or a product with vectors."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain.pauli import states
from paulitrain.pauli.pauli_sum import PauliSum, summands_of
from paulitrain.train import chain
from paulitrain.train.base import cores_of, log2_norm
from paulitrain.train.mpo import MPO
from paulitrain.train.mps import MPS
from paulitrain.train.strings import pauli_terms

Product: TypeAlias = Callable[[Array], Array]

# Past this bond a linear solve or an evolution takes hours, so the caller must ask for it.
DEFAULT_MAX_BOND = 256
# Just above the round-off of adding strings, which would otherwise be kept as bonds.
_CONVERSION_TOL = 2e-14
# Less asymmetry than the first is round-off. Up to the second, the Hermitian part is taken.
_NO_ASYMMETRY, _MOST_ASYMMETRY = 1e-13, 1e-12
# Roughly, in passes over a vector: a square of a bond in a product with cores.
_PASSES_PER_BOND_SQUARE = 0.5


def check_operator(operator: Any) -> None:
    if not isinstance(operator, MPO | PauliSum):
        raise TypeError(
            f"operator must be an MPO or a PauliSum, not {type(operator).__name__}; decompose "
            "makes a PauliSum of a matrix"
        )


def check_state(name: str, state: Any, operator: MPO | PauliSum) -> None:
    if not isinstance(state, MPS):
        raise TypeError(
            f"{name} must be an MPS, not {type(state).__name__}; for a vector, see MPS.from_dense"
        )
    if state.num_qubits != operator.num_qubits:
        raise ValueError(
            f"{name} has {state.num_qubits} qubits, but operator has {operator.num_qubits}"
        )


def as_mpo(operator: MPO | PauliSum) -> tuple[MPO, float]:
    """Return it with the relative error of the conversion."""
    if isinstance(operator, MPO):
        return operator, 0.0
    converted = MPO.from_pauli(operator, tol=_CONVERSION_TOL)
    return converted, converted.truncation_error


def _check_asymmetry(asymmetry: float, allowed: float) -> None:
    if asymmetry > allowed:
        raise ValueError(
            f"operator is not Hermitian: it differs from its adjoint by {asymmetry:.1e} of its "
            "norm. For its Hermitian part, pass (operator + operator.adjoint()) / 2"
        )


def hermitian_sum(operator: PauliSum) -> PauliSum:
    if skew := 2 * operator.imag.one_norm():
        _check_asymmetry(skew / operator.one_norm(), _MOST_ASYMMETRY)
    return operator.real


def hermitian_mpo(operator: MPO) -> MPO:
    skew = operator - operator.adjoint()
    if log2_norm(skew) == -math.inf:
        return operator
    asymmetry = chain.exp2(log2_norm(skew) - log2_norm(operator))
    _check_asymmetry(asymmetry, _MOST_ASYMMETRY + 2 * operator.truncation_error)
    if asymmetry <= _NO_ASYMMETRY:
        return operator
    return ((operator + operator.adjoint()) / 2).compress(tol=_CONVERSION_TOL)


def scaled_cores(operator: MPO) -> tuple[chain.Cores, int]:
    """The operator over a power of two, after which its eigenvalues have a mean square near 1."""
    n, size = operator.num_qubits, log2_norm(operator)
    power = round(size - n / 2) if math.isfinite(size) else 0
    cores, exponent, _ = _core.balance(cores_of(operator))
    steps = np.diff(np.linspace(0, exponent - power, n + 1).round()).astype(int).tolist()
    return [chain.shifted(*pair) for pair in zip(cores, steps, strict=True)], power


class VectorOperator(NamedTuple):
    times: Product
    passes: float  # over a vector, that a product takes

    @classmethod
    def of_sum(cls, pauli_sum: PauliSum, exponent: int, threads: int) -> "VectorOperator":
        """Of the sum times 2**exponent."""
        segments = [
            segment._replace(values=chain.shifted(segment.values, exponent))
            for segment in summands_of(pauli_sum.real)
        ]

        def times(vector: Array) -> Array:
            return np.asarray(states.apply(vector, segments, pauli_sum.num_qubits, threads))

        return cls(times, sum(len(segment.shapes) for segment in segments))

    @classmethod
    def of_cores(cls, cores: Sequence[Array], threads: int) -> "VectorOperator":
        """Pauli terms are far faster than cores, where they are few enough to list."""
        if (terms := pauli_terms(cores)) is not None:
            return cls.of_sum(PauliSum.from_arrays(*terms, num_qubits=len(cores)), 0, threads)
        matrices = [core.transpose(1, 3, 0, 2).reshape(2 * core.shape[3], -1) for core in cores]

        def times(vector: Array) -> Array:
            for site, matrix in enumerate(matrices):
                vector = matrix @ vector.reshape(1 << site, matrix.shape[1], -1)
            return vector.ravel()

        return cls(times, _PASSES_PER_BOND_SQUARE * sum(matrix.size / 4 for matrix in matrices))
