"""The generator of an evolution: its forms, its round-off, and what a time costs with it."""

import math

from paulitrain._checks import EPSILON
from paulitrain._memory import available_memory
from paulitrain._runtime import cached
from paulitrain.linalg.lanczos import MOST_VECTORS
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.train import chain
from paulitrain.train.base import cores_of, from_cores, log2_norm
from paulitrain.train.chain import Cores
from paulitrain.train.dmrg.operators import (
    VectorOperator,
    as_mpo,
    hermitian_mpo,
    hermitian_sum,
    scaled_cores,
)
from paulitrain.train.mpo import MPO

# Up to this many qubits a vector is always cheaper than sweeps, and past the second it never is.
_ALWAYS_VECTOR_QUBITS, _MOST_VECTOR_QUBITS = 16, 26
# Up to this many qubits, a time that would take many products is crossed by diagonalising. That
# costs about the second number of products for each row.
_DIAGONALISED_QUBITS, _PRODUCTS_PER_ROW = 11, 10
# Measured, in nanoseconds for each entry of a vector: a pass of the operator, and the rest of a
# Lanczos step.
_PASS_COST, _ENTRY_COST = 0.5, 10.0
# A Lanczos product advances by about this many radians of the spread of the energies.
_RADIANS_PER_PRODUCT = 0.5
# More products than this would take hours on a small vector, and than the second in sweeps.
_MOST_PRODUCTS, _MOST_SWEPT_PRODUCTS = 1e8, 1e6
# What round-off adds in a sweep, for each site.
SITE_ROUND_OFF = 10 * EPSILON
# Measured: a product with the operator is off by about so many roundings of its spread.
_ENERGY_ULPS = 4


def _without_mean(operator: MPO) -> tuple[MPO, float, float]:
    """Return the traceless part, the mean energy, and the energy that round-off leaves unsure."""
    n, cores = operator.num_qubits, cores_of(operator)
    mean = chain.contracted([core.trace(0, 1, 2)[:, None, None] / 2 for core in cores]).item().real
    typical = chain.exp2(log2_norm(operator) - n / 2)
    if abs(mean) <= typical / 2:
        return operator, 0.0, 0.0
    rest = operator - from_cores(MPO, chain.diagonal(chain.constant(n, mean)))
    unsure = SITE_ROUND_OFF * math.sqrt(n) * typical
    share = unsure / max(chain.exp2(log2_norm(rest) - n / 2), unsure)
    return rest.compress(tol=share), mean, 2 * unsure


class Hamiltonian:
    """A Hermitian operator, less its `mean` energy, which only turns the phase of a state.

    Each of its forms is made when it is first needed.
    """

    def __init__(self, operator: MPO | PauliSum, threads: int) -> None:
        self.num_qubits = n = operator.num_qubits
        self._threads, self.prefers_vector = threads, n <= _ALWAYS_VECTOR_QUBITS
        self._given: MPO | PauliSum
        # `spread` is roughly the distance of the farthest energy from the mean.
        if isinstance(operator, PauliSum):
            operator, unsure = hermitian_sum(operator), 0.0
            self.mean = float(operator["I" * n])
            self._given = operator - self.mean
            self.spread = self._given.one_norm()
        else:
            self._given, self.mean, unsure = _without_mean(hermitian_mpo(operator))
            # For n terms of one size, the one-norm is sqrt(n) times the root mean square.
            self.spread = math.sqrt(n) * chain.exp2(log2_norm(self._given) - n / 2)
        self._unsure_energy = unsure + EPSILON * (abs(self.mean) + _ENERGY_ULPS * self.spread)

    def round_off(self, time: float) -> float:
        return self._unsure_energy * abs(time)

    @cached
    def scaled(self) -> tuple[Cores, int]:
        """See `scaled_cores`."""
        mpo, conversion_error = as_mpo(self._given)
        self._unsure_energy += conversion_error * chain.exp2(log2_norm(mpo) - self.num_qubits / 2)
        return scaled_cores(mpo)

    @cached
    def on_vectors(self) -> tuple[VectorOperator, int]:
        """With the power of two that it lacks."""
        if isinstance(self._given, MPO):
            return VectorOperator.of_cores(self.scaled[0], self._threads), self.scaled[1]
        power = math.frexp(self.spread)[1]
        return VectorOperator.of_sum(self._given, -power, self._threads), power

    def products(self, duration: float) -> float:
        return MOST_VECTORS + self.spread * abs(duration) / _RADIANS_PER_PRODUCT

    def is_worth_diagonalising(self, duration: float) -> bool:
        n = self.num_qubits
        return n <= _DIAGONALISED_QUBITS and self.products(duration) > _PRODUCTS_PER_ROW << n

    def vector_cost(self, duration: float) -> float:
        """In nanoseconds. It is infinite if the vectors do not fit."""
        n = self.num_qubits
        if n > _MOST_VECTOR_QUBITS or 2 * MOST_VECTORS * 16 << n > available_memory():
            return math.inf
        per_entry = _ENTRY_COST + _PASS_COST * self.on_vectors[0].passes
        return self.products(duration) * per_entry * 2.0**n

    def check_duration(self, duration: float) -> None:
        n, products = self.num_qubits, self.products(duration)
        most = _MOST_PRODUCTS if self.prefers_vector else _MOST_SWEPT_PRODUCTS
        if n > _DIAGONALISED_QUBITS and products > most:
            raise ValueError(
                f"the operator's energies span {self.spread:.1g}, so a time of {duration:g} takes "
                f"about {products:.0e} products with it, which is hours or more. For a "
                "differential operator, pass its problem to evolve instead"
            )
