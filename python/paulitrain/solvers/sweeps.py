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

from paulitrain._checks import Array
from paulitrain.solvers.model import Model
from paulitrain.train import chain, stencils
from paulitrain.train.chain import Cores

# Sweeps whose dense local problems would take more floating-point operations are not attempted.
_MAX_WORK = 3e10
_MAX_COEFFICIENT_BOND = 48

_b, _w = 8, 16
_extend = opt_einsum.contract_expression(
    "awc,aib,wijv,cjd->bvd", (_b, _w, _b), (_b, 2, _b), (_w, 2, 2, _w), (_b, 2, _b)
)
_restrict = opt_einsum.contract_expression(
    "fax,xiy,yjz,bz->faijb", (3, _b, _w), (_w, 2, _w), (_w, 2, _w), (_b, _w)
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


def _local(left: Array, first: Array, second: Array, right: Array) -> Array:
    """The operator on a pair of sites, as a dense matrix."""
    near = np.tensordot(left, first, (1, 0)).transpose(0, 2, 1, 3, 4)
    far = np.tensordot(second, right, (3, 1)).transpose(0, 1, 3, 2, 4)
    rows, columns = 2 * len(left), 2 * len(right)
    product = near.reshape(rows**2, -1) @ far.reshape(-1, columns**2)
    matrix: Array = product.reshape(rows, rows, columns, columns).swapaxes(1, 2)
    return matrix.reshape(rows * columns, -1)


class Sweeper:
    def __init__(self, model: Model, cut: float, max_bond: int) -> None:
        self.model, self.cut, self.max_bond = model, cut, max_bond
        n, h = model.num_qubits, model.h
        self.root = math.sqrt(h)
        self.p, self.q, self.w = (f.state(model.pointwise) for f in (model.p, model.q, model.w))
        self.usable = n > 1 and max(map(len, self.p + self.q + self.w)) <= _MAX_COEFFICIENT_BOND
        if not self.usable:
            return
        self.sum = stencils.running_sum(n, inclusive=False)
        back, ones = chain.transpose(self.sum), chain.constant(n)
        # The terms stay apart: rounded as one operator, the small ones would be lost.
        self.operators = [chain.diagonal(self.p)] + [
            chain.scale(chain.multiply(back, chain.multiply(chain.diagonal(f), self.sum)), h * h)
            for f in (self.q, self.w)
        ]
        self.totals = [h * chain.gram(f, ones).item() for f in (self.q, self.w)]
        linear = [chain.scale(chain.multiply(back, f), h * self.root) for f in (self.q, self.w)]
        linear.append(chain.scale(ones, self.root))
        tagged = [[f[0] * unit[:, None], *f[1:]] for f, unit in zip(linear, np.eye(3), strict=True)]
        head, *rest = chain.add(*tagged)
        self.functionals = [head[0].swapaxes(0, 1), *(core[:, :, 0] for core in rest)]
        # y has one face past the last node. This is the rest of the resistance at that end.
        far = model.ring or model.right
        last = np.array([(1 << n) - 1])
        self.resistance = 1 / far - h * model.r.sample(last)[0] if far else None
        self.grounded = float(not model.periodic)

    def state(self, level: Level, tol: float) -> Cores:
        rise = chain.scale(chain.multiply(self.sum, level.slope), self.root)
        return chain.compress(chain.add(chain.constant(len(rise), level.first), rise), tol)

    def energy(self, level: Level, state: Cores) -> float:
        """The Rayleigh quotient. Forming u first avoids the cancellation in B' q B."""

        def weighted(f: Cores, u: Cores) -> float:
            return float(chain.gram(u, chain.multiply(chain.diagonal(f), u)).item())

        h = self.model.h
        total = weighted(self.p, level.slope) + self.model.left * level.first**2
        if self.resistance is not None:
            rise = self.root * chain.gram(level.slope, chain.constant(len(state))).item()
            far = rise + self.grounded * level.first
            total += level.flux * (2 * far - self.resistance * level.flux)
        return (total + h * weighted(self.q, state)) / (h * weighted(self.w, state))

    def _correction(self, state: Cores, value: float) -> Cores:
        """The slope that the equation implies for u. Its bases show the sweep what is missing."""
        force = chain.compress(chain.add(self.q, chain.scale(self.w, -value)), self.cut)
        force = chain.multiply_truncated(chain.diagonal(force), state, self.cut)
        flux = chain.multiply(stencils.running_sum(len(state), inclusive=True), force)
        resistance = chain.diagonal(self.model.r.state(False))
        slope = chain.multiply_truncated(resistance, flux, self.cut)
        return chain.scale(slope, self.model.h * self.root)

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
        factors = scipy.linalg.lu_factor(stiffness - shift * mass, check_finite=False)
        vectors = np.vstack([guess, np.zeros(guess.shape[1])])
        for _ in range(2):
            forces = mass @ vectors
            vectors = scipy.linalg.lu_solve(factors, forces, check_finite=False)
            sizes = np.sqrt(np.abs(np.sum(vectors * (mass @ vectors), axis=0)))
            vectors, forces = vectors / sizes, forces / sizes
        if guess.shape[1] > 1:
            vectors = vectors @ scipy.linalg.eigh(vectors.T @ forces, vectors.T @ mass @ vectors)[1]
        return vectors[:-1], vectors[-1]

    def sweep(
        self, levels: Sequence[Level], values: Array, margin: float, enrich: bool
    ) -> list[Level] | None:
        """Sweep a cluster of levels from left to right as one block. None if that costs too much."""
        count = len(levels)
        slopes = [level.slope for level in levels]
        if enrich:
            states = (self.state(level, self.cut) for level in levels)
            slopes += [self._correction(u, value) for u, value in zip(states, values, strict=True)]
        head, *rest = chain.stack(slopes, self.cut)
        bonds = np.array([len(core) for core in rest] + [1], float)
        left_bonds = np.minimum(2.0 ** np.arange(len(rest)), count * np.append(1, bonds[:-2]))
        if np.sum((4 * left_bonds * bonds[1:]) ** 3) > _MAX_WORK:
            return None
        cores = [core[:, :, 0] for core in rest]

        rights = [([np.ones((1, 1, 1))] * 3, np.ones((1, 1)))]
        for site in range(len(cores), 1, -1):
            core, (quadratic, linear) = _mirror(cores[site - 1]), rights[-1]
            pairs = zip(quadratic, self.operators, strict=True)
            quadratic = [_extend(env, core, _mirror(op[site]), core) for env, op in pairs]
            rights.append((quadratic, _extend_linear(linear, core, _mirror(self.functionals[site]))))

        lefts, left_linear = [np.ones((1, 1, 1))] * 3, np.eye(3)[:, None]
        centre = head[:, :, :count].swapaxes(2, 3)  # (left, bit, right, level)
        firsts = np.array([level.first for level in levels])
        shift = values.mean() - margin
        done = []
        for site, core in enumerate(cores):
            quadratic, linear = rights.pop()
            matrices = [
                _local(left, op[site], op[site + 1], right)
                for left, op, right in zip(lefts, self.operators, quadratic, strict=True)
            ]
            borders = _restrict(left_linear, *self.functionals[site : site + 2], linear)
            guess = np.tensordot(centre, core, (2, 0)).transpose(0, 1, 3, 4, 2).reshape(-1, count)
            vectors, fluxes = self._solve(
                matrices, borders.reshape(3, -1), shift, np.vstack([guess, firsts])
            )
            firsts, pair = vectors[-1], vectors[:-1].reshape(2 * len(centre), -1)
            basis, sizes, _ = scipy.linalg.svd(pair, full_matrices=False, lapack_driver="gesvd")
            kept = max(1, min(int(np.sum(sizes > self.cut * sizes[0])), count * self.max_bond))
            centre = (basis[:, :kept].T @ pair).reshape(kept, 2, -1, count)
            core = basis[:, :kept].reshape(-1, 2, kept)
            done.append(core[:, :, None])
            pairs = zip(lefts, self.operators, strict=True)
            lefts = [_extend(env, core, op[site], core) for env, op in pairs]
            left_linear = _extend_linear(left_linear, core, self.functionals[site])
        return [
            Level(firsts[i], fluxes[i], [*done, centre[:, :, None, :, i]]) for i in range(count)
        ]
