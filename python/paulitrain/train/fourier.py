"""The discrete Fourier transform of a state.

With its output bits reversed, the transform is an MPO of small bond (Chen and Lindsey, 2024). All
that crosses a bond is the phase exp(-2 pi i x y). Here x is the binary fraction made of the input
bits to its right, and y that of the output bits to its left. Both lie in [0, 1], where a dozen
functions of x give that phase to round-off.
"""

import functools

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from paulitrain._checks import Array, check_type
from paulitrain._runtime import serial_blas
from paulitrain.linalg.tensors import adjoint
from paulitrain.train import chain
from paulitrain.train.base import bound_of, cores_of, from_cores, log2_norm
from paulitrain.train.limits import Limits
from paulitrain.train.mps import MPS
from paulitrain.train.truncated_product import sketched_product

# A polynomial through so many Chebyshev points follows one period of a wave to round-off.
_POINTS = 22
# Shares of the tolerance, measured on random and smooth states: for a first cut of the state, for
# the functions of x that a bond leaves out, and for the cuts of the product.
_STATE_SHARE, _BASIS_SHARE, _PRODUCT_SHARE = 0.2, 0.01, 0.6
# A first sketch has twice the state's bond and so many more rows, and more on a long train.
_SPARE_ROWS = 8
# The error that round-off adds at each site.
_SITE_ROUND_OFF = 1e-15


@functools.cache
def _kernel() -> tuple[Array, Array, Array]:
    """Return the core, the vectors at the two edges, and the singular values of the phase.

    The core is (left, output bit, input bit, right), and the most important function comes first.
    """
    x = (1 - np.cos(np.pi * np.arange(_POINTS) / (_POINTS - 1))) / 2
    functions, values, _ = np.linalg.svd(np.exp(-2j * np.pi * np.outer(x, x)))
    # One site farther left, the fraction is (input bit + x) / 2.
    outer_x = (np.arange(2)[:, None] + x) / 2
    series = np.linalg.solve(chebvander(2 * x - 1, _POINTS - 1), functions)
    interpolated = chebvander(2 * outer_x - 1, _POINTS - 1) @ series
    phases = np.exp(-2j * np.pi * np.arange(2)[:, None, None] * outer_x)
    core = np.einsum("ipl,oip,rp->loir", interpolated, phases, adjoint(functions))
    # The first site has the constant 1 to its left, and the last has x = 0 to its right.
    return core / np.sqrt(2), np.array([functions.conj().sum(axis=0), functions[0]]), values


def reversed_transform(num_qubits: int, tol: float) -> chain.Cores:
    """Return the MPO whose row bits are reversed, to about that error in the spectral norm."""
    core, (first, last), values = _kernel()
    bond = np.count_nonzero(values > max(tol, _SITE_ROUND_OFF) * values[0])
    cores = [core[:bond, :, :, :bond]] * num_qubits
    cores[0] = np.tensordot(first[None], core[..., :bond], 1)
    cores[-1] = cores[-1] @ last[:bond, None]
    return cores


def fourier(state: MPS, *, inverse: bool = False, tol: float | None = None) -> MPS:
    """Return the discrete Fourier transform of a state, as ``numpy.fft.fft(norm="ortho")`` does.

    The frequencies are in NumPy's order, so the negative ones come last, and ``at(-1)`` reads the
    first of them. For physical wave numbers, or several axes, see `GridFunction.fourier`.

    Parameters
    ----------
    state : MPS
        A vector on any number of qubits. The cost is ``O(num_qubits * bond**3)``.
    inverse : bool, default False
        Whether to do the inverse transform, as ``numpy.fft.ifft(norm="ortho")``.
    tol : float, default 1e-12
        The relative error that this call may add, in the 2-norm.

    Returns
    -------
    MPS
        The complex transform, with the same norm.

    Examples
    --------
    >>> wave = MPS.from_dense(np.cos(2 * np.pi * 3 * np.arange(16) / 16))
    >>> fourier(wave).at([3, 4, -3]).real.round(9) + 0.0
    array([2., 0., 2.])
    """
    check_type("state", state, MPS)
    tol, n = Limits(tol, None, 1e-12).tol, state.num_qubits
    operator = reversed_transform(n, _BASIS_SHARE * tol)
    if inverse:
        operator = [core.conj() for core in operator]
    with serial_blas():
        cores = chain.compress(cores_of(state), max(_STATE_SHARE * tol, chain.ROUND_OFF))
        cut = max(_PRODUCT_SHARE * tol, chain.ROUND_OFF)
        size = max(2 * max(map(len, cores)) + _SPARE_ROWS, n // 2)
        if found := sketched_product(operator, cores, cut, chain.UNBOUNDED, size):
            cores = chain.spread(*found[:2])
        else:
            cores = chain.multiply_truncated(operator, cores, cut)
    error = max(tol, 2 * chain.ROUND_OFF + n * _SITE_ROUND_OFF)
    bound = bound_of(state).widened(chain.log2(error) + log2_norm(state))
    return from_cores(MPS, chain.mirrored(cores), bound)
