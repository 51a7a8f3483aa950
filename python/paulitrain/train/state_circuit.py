"""`MPS.to_circuit`: the circuit of a train, and a report on the state that it makes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from paulitrain._checks import Array, warn
from paulitrain._runtime import serial_blas
from paulitrain.circuits.preparation import prepare
from paulitrain.grid.stencils import forward_difference
from paulitrain.train import chain

# The differences of a constant state of norm 1 have no more than this norm.
_DIFFERENCE_ROUND_OFF = 1e-14


def _squared_differences(state: Sequence[Array]) -> Array:
    """Return their sum at each distance that is a power of two. One of those is each axis's."""
    sums = []
    for sites in range(1, len(state) + 1):
        identity = [np.eye(2)[None, :, :, None]] * (len(state) - sites)
        differences = chain.multiply(forward_difference(sites) + identity, state)
        sums.append(max(chain.norm(differences), _DIFFERENCE_ROUND_OFF) ** 2)
    return np.array(sums)


def state_circuit(state: Sequence[Array], infidelity: float) -> Any:
    with serial_blas():
        from_lowest_bit = chain.normalized(chain.mirrored(state))
        circuit, reached, cores = prepare([core[:, :, 0] for core in from_lowest_bit], infidelity)
        prepared = _squared_differences(chain.mirrored([core[:, :, None] for core in cores]))
        wanted = _squared_differences(chain.mirrored(from_lowest_bit))
    circuit.metadata = {
        "infidelity": reached,
        "converged": reached <= infidelity,
        "kinetic_ratio": float((prepared / wanted).max()),
    }
    if reached > infidelity:
        warn(f"round-off leaves an infidelity of {reached:.1e}, and not {infidelity:.1e}")
    return circuit
