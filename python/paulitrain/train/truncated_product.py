"""A product that is truncated while it is formed."""

from typing import TypeVar

from paulitrain import _core
from paulitrain._memory import require_memory
from paulitrain._runtime import serial_blas
from paulitrain.train import chain
from paulitrain.train.base import Train, cores_of, product, product_bound, rounded, truncated
from paulitrain.train.limits import Limits

T = TypeVar("T", bound=Train)

# A sketch has twice the rows of the bond that it is to find, and more on a long train, since each
# site blurs it.
_OVERSAMPLING = 2
_ROWS_PER_SITE = 2
_LEAST_ROWS = 32
# A sketch of over this share of the full bond saves too little to give up the exact error.
_WORTH_SKETCHING = 0.5
# A sketch's own round-off is about this, and hides any smaller error.
_LEAST_SKETCHED_TOL = 1e-13


def sketched_product(
    left: chain.Cores, right: chain.Cores, tol: float, max_bond: int, size: int
) -> tuple[chain.Cores, int, float] | None:
    """Return the cores, their exponent and their error, from a sketch of at least that size.

    Return None if it would have to be so large that it saves too little.
    """
    # Past the size of the sites on either side, a bond holds nothing new.
    sites = right[0].shape[1] * right[0].shape[2]
    bonds = [len(x) * len(y) for x, y in zip(left, right, strict=True)]
    full = min(max(bonds), sites ** (len(bonds) // 2))
    may_cut = tol >= _LEAST_SKETCHED_TOL or max_bond < full
    while may_cut and size <= _WORTH_SKETCHING * full:
        numbers = size * (sum(bonds) + 8 * sites * max(bonds))
        require_memory(
            numbers * max(left[0].itemsize, right[0].itemsize), "this product", "lower max_bond"
        )
        with serial_blas():
            cut = max(tol, _LEAST_SKETCHED_TOL)
            if found := _core.multiply_sketched(left, right, cut, max_bond, size):
                return found
        size *= 2
    return None


def truncated_product(a: Train, b: T, limits: Limits) -> T:
    bond, bound = min(limits.max_bond, max(b.bond_dims, default=1)), product_bound(a, b)
    size = max(_OVERSAMPLING * bond, _ROWS_PER_SITE * b.num_qubits, _LEAST_ROWS)
    if found := sketched_product(cores_of(a), cores_of(b), limits.tol, limits.max_bond, size):
        cores, exponent, error = found
        limits.report(error)
        return truncated(type(b), cores, exponent, error, cores[len(cores) // 2], bound)
    exact = product(a, b)
    with chain.threads_for_rounding(cores_of(exact)):
        result, error = rounded(exact, limits.tol, limits.max_bond)
    limits.report(error)
    return result
