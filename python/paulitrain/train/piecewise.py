"""Trains from piecewise polynomials, and piecewise polynomials from trains."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import TINY, Array
from paulitrain.grid.fitting import Fit
from paulitrain.grid.interpolative import Interpolative
from paulitrain.grid.pieces import PiecewisePolynomial, equal_starts
from paulitrain.grid.polynomials import HALVES, TERMS, basis_at
from paulitrain.train import chain
from paulitrain.train.chain import Cores

# Up to this many broken cells of a depth get a bond channel each. Then nothing is mixed, and small
# values stay accurate beside a singularity. It covers a dozen singular points.
_EXPLICIT = 24
# Past this bond, one sweep over the train takes seconds.
MAX_BOND = 384
# Tolerances are kept within this ratio, so that dividing by them cannot overflow.
_TOLERANCE_RANGE = 1e-100
# Each depth may spend this share of the squared tolerance.
_SHARE_PER_DEPTH = 1 / 8


def factor(
    functions: Sequence[PiecewisePolynomial], tol: float, threads: int = 1
) -> list[tuple[Cores, float]]:
    """Return the compressed state of each function, with a bound on its relative error."""
    if functions[0].is_nodal:
        return [chain.from_vector(function.coefficients[:, 0], tol) for function in functions]
    if functions[0].coefficients.dtype.kind == "c":
        parts = factor([part for f in functions for part in (f.real, f.imag)], tol / 2, threads)
        halves = [cores for cores, _ in parts]
        sums = [
            chain.add(a, chain.scale(b, 1j)) for a, b in zip(halves[::2], halves[1::2], strict=True)
        ]
        return [(chain.compress(cores, tol / 2), tol) for cores in sums]
    exponents = [math.frexp(np.abs(function.coefficients).max())[1] for function in functions]
    scaled = [
        function._replace(coefficients=chain.shifted(function.coefficients, -exponent))
        for function, exponent in zip(functions, exponents, strict=True)
    ]
    trains = zip(_core.factor_piecewise(scaled, tol, threads), exponents, strict=True)
    return [(chain.spread(cores, exponent), error) for (cores, _, error), exponent in trains]


def can_stay_unmixed(function: PiecewisePolynomial) -> bool:
    return function.is_nodal or all(len(cells) <= MAX_BOND for _, cells in function.broken_cells())


def unmixed(function: PiecewisePolynomial) -> Cores:
    """The uncompressed state, in which every value keeps its relative accuracy."""
    if function.is_nodal:
        return chain.unmixed(function.coefficients[:, 0])
    cells = function.on_dyadic_cells()
    return _assemble(cells, cells.sizes, np.zeros(len(cells.starts)), {}, MAX_BOND)


def state_of_fit(fit: Fit) -> Cores:
    """The state, with each cell's error about within that cell's own tolerance."""
    if fit.cores:
        return fit.cores
    pieces = fit.pieces
    function = PiecewisePolynomial(fit.num_qubits, pieces.starts, pieces.coefficients)
    if not np.any(pieces.sizes & (pieces.sizes - 1) | pieces.starts & (pieces.sizes - 1)):
        return _assemble(function, pieces.sizes, pieces.tolerances, fit.combined, _EXPLICIT)
    cells = function.on_dyadic_cells()
    tolerances = pieces.tolerances[function.owners(cells.starts)]
    return _assemble(cells, cells.sizes, tolerances, {}, _EXPLICIT)


def _assemble(
    cells: PiecewisePolynomial,
    sizes: Array,
    cell_tolerances: Array,
    combined: Mapping[int, Interpolative],
    explicit: int,
) -> Cores:
    """The state of polynomials on dyadic cells, built from the lowest bit up.

    A bond has TERMS channels for the polynomial of a whole cell, and then channels that tell the
    broken cells apart.
    """
    dtype = cells.coefficients.dtype
    cores: Cores = []
    # The broken cells of the depth, ascending, with their channels and their tolerances.
    starts, rows, tolerances = np.zeros(0, np.int64), np.zeros((0, TERMS), dtype), np.zeros(0)
    last = basis_at(np.zeros(1)).T
    # Takes the bond below cores[measured - 1] to a basis that is orthonormal in the mean square.
    metric, measured = last, 0
    for bits in range(cells.num_qubits + 1):
        if more := combined.get(1 << bits):
            skeleton = np.searchsorted(starts, more.skeleton)
            starts = np.append(starts, more.starts)
            rows = np.vstack([rows, more.matrix @ rows[skeleton]])
            squares = np.abs(more.matrix) ** 2 @ tolerances[skeleton] ** 2
            tolerances = np.append(tolerances, np.sqrt(squares))
        of_size = np.flatnonzero(sizes == 1 << bits)
        width = rows.shape[1]
        whole = np.zeros((len(of_size), width), dtype)
        whole[:, :TERMS] = cells.coefficients[of_size]
        starts, rows = np.append(starts, cells.starts[of_size]), np.vstack([rows, whole])
        tolerances = np.append(tolerances, cell_tolerances[of_size])
        if bits == cells.num_qubits:
            break
        # Every cell's sibling is here too.
        paired = np.argsort(starts)
        starts, channels = starts[paired[::2]], rows[paired].reshape(-1, 2 * width)
        tolerances = np.hypot(tolerances[paired[::2]], tolerances[paired[1::2]]) / math.sqrt(2)
        mixing = np.eye(len(starts), dtype=dtype) if len(starts) <= explicit else None
        if mixing is None:
            for core in cores[measured:]:
                merged = (core @ metric).reshape(len(core), -1) / math.sqrt(2)
                metric = np.transpose(np.linalg.qr(merged.T, mode="r"))
            measured = len(cores)
            mixing, channels = _mix(channels, metric, tolerances)
        core = np.zeros((TERMS + len(channels), 2, width), dtype)
        core[:TERMS, :, :TERMS] = HALVES
        core[TERMS:] = channels.reshape(-1, 2, width)
        cores.append(core)
        rows = np.hstack([np.zeros((len(starts), TERMS)), mixing])
    cores[0] = cores[0] @ last
    cores[-1] = np.tensordot(rows, cores[-1], 1)
    return [core[:, :, None] for core in reversed(cores)]


def _mix(rows: Array, metric: Array, tolerances: Array) -> tuple[Array, Array]:
    """Factor rows as mixing @ channels, with each row's error about within its tolerance."""
    flat = (rows.reshape(-1, len(metric)) @ metric).reshape(len(rows), -1) / math.sqrt(2)
    tolerances = np.maximum(tolerances, chain.ROUND_OFF * np.abs(flat).max(axis=1))
    tolerances = np.maximum(tolerances, max(_TOLERANCE_RANGE * tolerances.max(), TINY))[:, None]
    vectors, values = _core.left_singular(flat / tolerances)
    dropped = np.cumsum(values[::-1] ** 2)
    kept = min(max(1, int(np.sum(dropped > _SHARE_PER_DEPTH * len(rows)))), MAX_BOND)
    # Dividing the two factors by the top value keeps channels of the order of 1.
    scales = tolerances * max(values[0], 1.0)
    return vectors[:, :kept] * scales, vectors[:, :kept].conj().T @ (rows / scales)


class Projection(NamedTuple):
    polynomial: PiecewisePolynomial
    # Of each cell: the state's mean, and the root mean square of what the polynomial leaves out.
    means: Array
    misfits: Array


def project(state: Cores, depth: int, without_last_node: bool) -> Projection:
    """Fit a real state by least squares on all cells of a depth."""
    n = len(state)
    cores = chain.orthogonalize(state)
    # The means over a cell of each channel, and of each polynomial, times each polynomial.
    moments = basis_at(np.zeros(1))
    gram = moments.T @ moments
    for core in reversed(cores[depth:]):
        moments = np.einsum("lsb,asb->la", core[:, :, 0] @ moments, HALVES) / 2
        gram = np.einsum("lsb,asb->la", HALVES @ gram, HALVES) / 2
    rows = chain.contracted(cores[:depth])
    size = 1 << (n - depth)
    products, squares = rows @ moments, np.sum(rows**2, axis=1) / size
    grams = np.tile(gram, (len(rows), 1, 1))
    if without_last_node:
        (value,) = chain.evaluate(state, np.array([(1 << n) - 1], np.int64))
        (basis,) = basis_at(np.array([1 - 1 / size]))
        grams[-1] -= np.outer(basis, basis) / size
        products[-1] -= value * basis / size
        squares[-1] -= value**2 / size
    coefficients = np.linalg.solve(grams, products[:, :, None])[:, :, 0]
    misfits = np.sqrt(np.maximum(squares - np.sum(products * coefficients, axis=1), 0.0))
    polynomial = PiecewisePolynomial(n, equal_starts(n, depth), coefficients)
    return Projection(polynomial, products[:, 0] / grams[:, 0, 0], misfits)
