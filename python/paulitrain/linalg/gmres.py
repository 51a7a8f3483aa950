"""Preconditioned GMRES, restarted from the true residual."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import scipy.sparse.linalg

from paulitrain._checks import TINY, Array
from paulitrain.linalg.operators import LinearMap, norm, to_tolerance

# Tuned: it goes on while a restart gains this factor.
_LEAST_GAIN = 2


class Iterated(NamedTuple):
    solution: Array
    error: float  # relative, as the preconditioned residual shows it
    products: int


def gmres(
    apply: LinearMap,
    precondition: LinearMap,
    load: Array,
    tol: float,
    steps: int,
    restarts: int,
    measure: Callable[[Array], float] = norm,
) -> Iterated:
    """Invert `apply` on a flat load, in up to `restarts` runs of so many `steps`.

    The error is in the norm that `measure` gives.
    """
    products = 0

    def product(vector: Array) -> Array:
        nonlocal products
        products += 1
        return precondition(apply(vector))

    matrix: Any = scipy.sparse.linalg.LinearOperator((len(load),) * 2, product, dtype=load.dtype)
    solution, left = precondition(load), math.inf
    for restart in range(restarts + 1):
        correction = precondition(load - apply(solution))
        size, last = norm(correction), left
        left = measure(correction) / (measure(solution) + TINY)
        if restart == restarts or not tol < left < last / _LEAST_GAIN:
            break
        options = to_tolerance(tol / left / 2, restart=steps, maxiter=1)
        solution += size * scipy.sparse.linalg.gmres(matrix, correction / size, **options)[0]
    return Iterated(solution, left, products)
