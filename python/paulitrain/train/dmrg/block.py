"""Several states that share all cores but one, and the sweep that improves them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain._memory import require_memory
from paulitrain.linalg.tensors import adjoint
from paulitrain.train.dmrg.bond import Truncation, bond_basis
from paulitrain.train.dmrg.environments import EDGE, extended, mirrored, sketch_rows, square_part
from paulitrain.train.dmrg.local import LocalOperator, solve_local
from paulitrain.train.sampling import SharedTrain

# A local solve holds about this many arrays of the centre's size, and two more for each step.
_COPIES_OF_THE_CENTRE = 10


class Site:
    """One core of the operator. A subclass may change the site's basis when a sweep arrives."""

    def __init__(self, operator: Array) -> None:
        self.operator = np.ascontiguousarray(operator)

    def mirror(self) -> None:
        self.operator = np.ascontiguousarray(mirrored(self.operator))

    def adapt(
        self, left: Array, right: Array, centre: Array, cutoffs: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the centre in the new basis, and the energy that this costs at each cutoff."""
        return centre, np.zeros(len(cutoffs))


class Sweep(NamedTuple):
    values: Array
    gram: Array  # of the whole residuals, from the sketch
    basis_errors: Array  # of each value, from what the sites leave out
    changes: Array  # of each state at a site, as a root mean square
    is_limited: bool  # by max_bond
    largest: float  # of the local diagonals


class Block:
    """The centre, shaped (state, left, site, right), lies at the first site between sweeps.

    A sweep runs from the first site to the last, and then turns the whole train around.
    """

    def __init__(self, sites: Sequence[Site], start: SharedTrain, rng: np.random.Generator) -> None:
        dtype = np.result_type(*{a.dtype for a in (*start.cores, *(s.operator for s in sites))})
        first, *self._cores = (core.astype(dtype) for core in start.cores)
        self._centre, self._sites, self._rng = first[:, None], start.ordered(sites), rng
        self._is_turned = start.is_turned
        for site in sites if start.is_turned else ():
            site.mirror()
        self._rights, self._lowest_value = [EDGE], np.inf
        for site, core in zip(self._sites[:0:-1], self._cores[::-1], strict=True):
            self._rights.append(self._past(self._rights[-1], *map(mirrored, (site.operator, core))))
        self._rights.reverse()

    @property
    def bond(self) -> int:
        return max(map(len, self._cores), default=1)

    @property
    def num_sites(self) -> int:
        return len(self._sites)

    def _past(self, environment: Array, operator: Array, core: Array) -> Array:
        rows = sketch_rows(self.num_sites, core.shape[2])
        return extended(environment, operator, core, rows, self._rng)

    def sweep(self, truncation: Truncation, steps: int, seeded: bool) -> Sweep:
        """The block gains or loses states, to have one for each cutoff. See `solve_local`."""
        count, centre = len(truncation.cutoffs), self._centre[: len(truncation.cutoffs)]
        lefts, cores, changes, largest, over, is_limited = [EDGE], [], [], 0.0, 0.0, False
        basis_errors = np.zeros(count)
        for index, (site, right) in enumerate(zip(self._sites, self._rights, strict=True)):
            sides = square_part(lefts[-1]), square_part(right)
            # While bonds still change, no state need be solved further than the last one was cut.
            cutoffs = truncation.cutoffs * max(1.0, over * truncation.enriches)
            centre, left_out = site.adapt(*sides, centre, cutoffs, self._rng)
            basis_errors += left_out
            need = (_COPIES_OF_THE_CENTRE + 2 * steps) * count * centre[0].nbytes
            require_memory(need, "this sweep", "lower max_bond or k, or raise tol")
            local = LocalOperator(sides[0], site.operator, sides[1])
            start = centre.reshape(len(centre), -1)
            found = solve_local(local, start, cutoffs, self._lowest_value, steps, seeded)
            self._lowest_value = found.values[0]
            centre, largest = found.rows.reshape(count, *local.shape), max(largest, found.largest)
            changes.append(found.changes)
            if index == len(self._cores):
                break
            sketched = LocalOperator(lefts[-1], site.operator, right)
            core, over = bond_basis(sketched, centre, truncation, self._rng)
            is_limited |= over > 0
            cores.append(core)
            lefts.append(self._past(lefts[-1], site.operator, core))
            basis, following = core.reshape(-1, core.shape[2]), self._cores[index]
            moved = adjoint(basis) @ centre.reshape(count, len(basis), -1)
            centre = np.tensordot(moved, following, 1)

        residuals = _core.apply_on_site(lefts[-1], self._sites[-1].operator, EDGE, centre)
        residuals[:, : centre.shape[1]] -= found.values[:, None, None, None] * centre
        residuals = residuals.reshape(count, -1)
        self._reverse(centre, cores, lefts)
        gram, moves = residuals.conj() @ residuals.T, np.sqrt(np.mean(np.square(changes), axis=0))
        return Sweep(found.values, gram, basis_errors, moves, is_limited, largest)

    def _reverse(self, centre: Array, cores: list[Array], lefts: list[Array]) -> None:
        self._centre = np.ascontiguousarray(centre.swapaxes(1, 3))
        self._cores, self._rights = [mirrored(core) for core in cores[::-1]], lefts[::-1]
        self._sites.reverse()
        for site in self._sites:
            site.mirror()
        self._is_turned = not self._is_turned

    @property
    def states(self) -> SharedTrain:
        return SharedTrain([self._centre[:, 0], *self._cores], self._is_turned)
