"""What the methods share: the record of a stage, and clusters of close eigenvalues."""

from typing import NamedTuple

import numpy as np

from paulitrain._checks import Array

# Eigenvectors mix by round-off over their relative gap. Levels closer than this are treated as one
# cluster, which leaves the others orthogonal to 1e-12.
CLUSTER_GAP = 1e-4


class Stage(NamedTuple):
    """One entry of `Spectrum.history`.

    Attributes
    ----------
    method : str
        "cells" for a mesh of finite elements, "dmrg" for the sweeps, or "ite".
    num_qubits : int
        Of the stage's grid. For "cells", the longest element spans about ``2**-num_qubits`` of
        the interval.
    steps : int
        The Trotter steps that were taken, or the most sweeps that a level took.
    dt : float or None
        The Trotter step.
    size : int
        The elements of the mesh, the levels whose sweeps were kept, or the states evolved.
    values : ndarray
        The eigenvalues after this stage.
    seconds : float
    """

    method: str
    num_qubits: int
    steps: int
    dt: float | None
    size: int
    values: Array
    seconds: float


def clusters(values: Array, reach: Array) -> list[slice]:
    """Split ascending values wherever a gap exceeds the reach of both its sides."""
    cuts = np.flatnonzero(values[1:] - values[:-1] > np.maximum(reach[1:], reach[:-1])) + 1
    bounds = [0, *cuts.tolist(), len(values)]
    return [slice(*bounds[i : i + 2]) for i in range(len(bounds) - 1)]
