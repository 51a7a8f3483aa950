"""Two-site DMRG on the slope of u.

In terms of u the operator's condition number is 4**n, and sweeps stall past 20 qubits. So write
u = c + sqrt(h) B y, where B is the running sum and y is sqrt(h) times the slope. The kinetic energy
is then the sum of p y**2, and every term is bounded. The value c at the first node, and the flux
through the far end, border each local problem as two more unknowns. The flux enforces that end's
condition as a Lagrange multiplier, so no term of size 1 / h appears.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import opt_einsum
import scipy.linalg
from scipy.linalg import lapack

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain._runtime import cached
from paulitrain.grid import stencils
from paulitrain.problems.scaled import Model
from paulitrain.train import chain
from paulitrain.train.chain import Cores

# Sweeps whose dense local problems would take more floating-point operations are not attempted.
_MAX_WORK = 3e10
_MAX_COEFFICIENT_BOND = 48

# The shapes only guide the order of contraction.
_restrict = opt_einsum.contract_expression(
    "fax,xiy,yjz,bz->faijb", (3, 8, 16), (16, 2, 16), (16, 2, 16), (8, 16)
)


class Level(NamedTuple):
    """One state: u at the first node, the flux out of the far end, and y."""

    first: float
    flux: float
    slope: Cores


def _extend_linear(environment: Array, core: Array, functional: Array) -> Array:
    """(..., a, x), (a, i, b), (x, i, y) -> (..., b, y)."""
    half = environment @ functional.reshape(len(functional), -1)
    result: Array = core.reshape(-1, core.shape[2]).T @ half.reshape(
        *half.shape[:-2], -1, functional.shape[2]
    )
    return result


def _mirror(core: Array) -> Array:
    return core.swapaxes(0, -1)


class Sweeper:
    def __init__(self, model: Model, cut: float, max_bond: int) -> None:
        self.model, self.cut, self.max_bond = model, cut, max_bond
        n, h = model.num_qubits, model.h
        self.root = math.sqrt(h)
        self.p, self.q, self.w = (f.state(model.pointwise) for f in (model.p, model.q, model.w))
        self.bond = max(map(len, self.p + self.q + self.w))
        self.sum, self.ones = stencils.running_sum(n, inclusive=False), chain.constant(n)
        self.totals = [h * chain.gram(f, self.ones).item() for f in (self.q, self.w)]
        # Cuts are relative to at least this, so that a constant state's slope counts as zero.
        self.least = 1 / math.sqrt(self.totals[1])
        # y has one face past the last node. This is the rest of the resistance at that end.
        far = model.ring or model.right
        last = np.array([(1 << n) - 1])
        self.resistance = 1 / far - h * model.r.sample(last)[0] if far else None
        self.grounded = float(not model.periodic)

    @cached
    def r(self) -> Cores:
        return self.model.r.state(self.model.pointwise)

    @cached
    def operators(self) -> list[Cores]:
        """p, B' q B and B' w B. Rounded as one operator, the small terms would be lost."""
        back, square = chain.transpose(self.sum), self.model.h**2
        return [chain.diagonal(self.p)] + [
            chain.scale(chain.multiply(back, chain.multiply(chain.diagonal(f), self.sum)), square)
            for f in (self.q, self.w)
        ]

    @cached
    def functionals(self) -> Cores:
        """What couples y to c through q and through w, and to the flux. The left bond picks one."""
        back, weight = chain.transpose(self.sum), self.model.h * self.root
        linear = [chain.scale(chain.multiply(back, f), weight) for f in (self.q, self.w)]
        head, *rest = chain.stack([*linear, chain.scale(self.ones, self.root)])
        return [head[0].swapaxes(0, 1), *(core[:, :, 0] for core in rest)]

    def state(self, level: Level, tol: float) -> Cores:
        rise = chain.scale(chain.multiply(self.sum, level.slope), self.root)
        return chain.compress(chain.add(chain.scale(self.ones, level.first), rise), tol)

    def energy(self, level: Level, state: Cores) -> float:
        """The Rayleigh quotient. Forming u first avoids the cancellation in B' q B."""

        h = self.model.h
        total = chain.weighted_gram(self.p, level.slope) + self.model.left * level.first**2
        if self.resistance is not None:
            rise = self.root * chain.gram(level.slope, self.ones).item()
            far = rise + self.grounded * level.first
            total += level.flux * (2 * far - self.resistance * level.flux)
        potential, mass = (h * chain.weighted_gram(f, state) for f in (self.q, self.w))
        return float(((total + potential) / mass).item())

    def _correction(self, state: Cores, value: float) -> Cores:
        """The slope that the equation implies for u. Its bases show the sweep what is missing."""
        force = chain.compress(chain.add(self.q, chain.scale(self.w, -value)), self.cut)
        force = chain.multiply_truncated(chain.diagonal(force), state, self.cut)
        flux = chain.multiply(stencils.running_sum(len(state), inclusive=True), force)
        slope = chain.multiply_truncated(chain.diagonal(self.r), flux, self.cut)
        return chain.scale(slope, self.model.h * self.root)

    def basis(self, levels: Sequence[Level], values: Array, enrich: bool) -> Cores:
        """A block of the levels' slopes, and with `enrich` of the directions that improve them."""
        slopes = [level.slope for level in levels]
        if enrich:
            states = (self.state(level, self.cut) for level in levels)
            more = [self._correction(u, value) for u, value in zip(states, values, strict=True)]
            size = chain.norm(slopes[0]) + math.sqrt(abs(values[0]) + 1)
            slopes += [chain.scale(y, size / (chain.norm(y) or 1)) for y in (*more, self.r)]
        block = chain.stack(slopes)
        size = max(chain.norm(block), self.cut * self.least)
        return chain.compress(block, self.cut * max(1, self.least / size))

    def descend(self, levels: Sequence[Level], basis: Cores, shift: float) -> list[Level]:
        """Improve the levels within the span of the basis. It is for bonds too wide to sweep."""
        head, h = basis[0][0].swapaxes(0, 1), self.model.h
        mixing, sizes, rows = np.linalg.svd(head.reshape(len(head), -1), full_matrices=False)
        kept = sizes > 10 * self.cut * sizes[0]
        slopes = [rows[kept].reshape(-1, 2, head.shape[2]).swapaxes(0, 1)[None], *basis[1:]]
        rises = chain.compress(chain.scale(chain.multiply(self.sum, slopes), self.root), 1e-14)
        matrices = [chain.weighted_gram(self.p, slopes)]
        matrices += [h * chain.weighted_gram(f, rises) for f in (self.q, self.w)]
        borders = [h * chain.gram(f, rises) for f in (self.q, self.w)]
        borders.append(self.root * chain.gram(self.ones, slopes))
        guess = np.vstack([(mixing * sizes)[: len(levels), kept].T, [x.first for x in levels]])
        vectors, fluxes = self._solve(matrices, np.vstack(borders), shift, guess)
        return [
            Level(vector[-1], flux, chain.mix(slopes, vector[:-1, None]))
            for vector, flux in zip(vectors.T, fluxes, strict=True)
        ]

    def _solve(
        self, matrices: Sequence[Array], linear: Array, shift: float, guess: Array
    ) -> tuple[Array, Array]:
        """Improve the columns (y, c) by inverse iteration. Returns them, and the fluxes."""
        size = len(matrices[0])
        stiffness, mass = np.zeros((2, size + 2, size + 2))
        stiffness[:size, :size], mass[:size, :size] = matrices[0] + matrices[1], matrices[2]
        for matrix, border, total in zip((stiffness, mass), linear, self.totals, strict=False):
            matrix[size, :size] = matrix[:size, size] = border
            matrix[size, size] = total
        stiffness[size, size] += self.model.left
        if self.resistance is None:
            stiffness[-1, -1] = 1
        else:
            stiffness[-1] = stiffness[:, -1] = [*linear[2], self.grounded, -self.resistance]
        # The matrix is symmetric, so its transpose saves LAPACK a copy.
        factors, pivots, singular = lapack.dgetrf((stiffness - shift * mass).T, overwrite_a=True)
        if singular:
            raise np.linalg.LinAlgError("the shift hit a level exactly")
        vectors = np.vstack([guess, np.zeros(guess.shape[1])])
        for _ in range(2):
            forces = mass @ vectors
            vectors = lapack.dgetrs(factors, pivots, forces)[0]
            sizes = np.sqrt(np.abs(np.sum(vectors * (mass @ vectors), axis=0)))
            vectors, forces = vectors / sizes, forces / sizes
        if guess.shape[1] > 1:
            vectors = vectors @ scipy.linalg.eigh(vectors.T @ forces, vectors.T @ mass @ vectors)[1]
        return vectors[:-1], vectors[-1]

    def sweep(self, levels: Sequence[Level], basis: Cores, shift: float) -> list[Level] | None:
        """Sweep a cluster of levels from left to right as one block. None if too costly."""
        count = len(levels)
        head, *rest = basis
        if not rest or self.bond > _MAX_COEFFICIENT_BOND:
            return None
        bonds = np.array([len(core) for core in rest] + [1], float)
        left_bonds = np.minimum(2.0 ** np.arange(len(rest)), count * np.append(1, bonds[:-2]))
        if np.sum((4 * left_bonds * bonds[1:]) ** 3) > _MAX_WORK:
            return None
        cores = [core[:, :, 0] for core in rest]

        rights = [([np.ones((1, 1, 1, 1))] * 3, np.ones((1, 1)))]
        for site in range(len(cores), 1, -1):
            core, (quadratic, linear) = _mirror(cores[site - 1]), rights[-1]
            pairs = zip(quadratic, self.operators, strict=True)
            quadratic = [
                _core.extend_environment(e, core[:, :, None], _mirror(op[site])) for e, op in pairs
            ]
            rights.append(
                (quadratic, _extend_linear(linear, core, _mirror(self.functionals[site])))
            )

        lefts, left_linear = [np.ones((1, 1, 1, 1))] * 3, np.eye(3)[:, None]
        centre = head[:, :, :count].swapaxes(2, 3)  # (left, bit, right, level)
        firsts = np.array([level.first for level in levels])
        done = []
        for site, core in enumerate(cores):
            quadratic, linear = rights.pop()
            matrices = [
                _core.pair_matrix(left, op[site], op[site + 1], right)[0, :, :, 0]
                for left, op, right in zip(lefts, self.operators, quadratic, strict=True)
            ]
            borders = _restrict(left_linear, *self.functionals[site : site + 2], linear)
            guess = np.tensordot(centre, core, (2, 0)).transpose(0, 1, 3, 4, 2).reshape(-1, count)
            vectors, fluxes = self._solve(
                matrices, borders.reshape(3, -1), shift, np.vstack([guess, firsts])
            )
            firsts, pair = vectors[-1], vectors[:-1].reshape(2 * len(centre), -1)
            axes, sizes = _core.left_singular(pair)
            kept = max(
                1,
                min(
                    int(np.sum(sizes > self.cut * max(sizes[0], self.least))), count * self.max_bond
                ),
            )
            centre = (axes[:, :kept].T @ pair).reshape(kept, 2, -1, count)
            core = axes[:, :kept].reshape(-1, 2, kept)
            done.append(core[:, :, None])
            pairs = zip(lefts, self.operators, strict=True)
            lefts = [_core.extend_environment(env, done[-1], op[site]) for env, op in pairs]
            left_linear = _extend_linear(left_linear, core, self.functionals[site])
        return [
            Level(firsts[i], fluxes[i], [*done, centre[:, :, None, :, i]]) for i in range(count)
        ]
