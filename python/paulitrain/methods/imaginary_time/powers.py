"""Powers of a propagator, made by squaring, so that a long time costs few products."""

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain.methods.imaginary_time.stage_problem import compose
from paulitrain.train import chain
from paulitrain.train.chain import Cores
from paulitrain.train.mpo import MPO

_MAX_SQUARING_WORK = 4e9


def _squaring_work(operator: Cores) -> float:
    return sum(10.0 * len(core) ** 4 for core in operator)


def _applying_work(operator: Cores, block: Cores) -> float:
    bonds = zip(map(len, operator), map(len, block), strict=True)
    return sum(24 * r**3 * d + 8 * (d * r) ** 2 + 3e5 for d, r in bonds)


class Powers:
    """The operators of 1, 2, 4, ... steps, up to a factor."""

    def __init__(self, step: Cores, step_cut: float, cut: float, max_bond: int) -> None:
        self._powers = [step]
        self.work = 0.0  # a rough count of floating-point operations
        self._step_cut, self._cut, self._max_bond = step_cut, cut, max_bond

    def __len__(self) -> int:
        return len(self._powers)

    def worth_squaring(self, block: Cores, products_saved: float) -> bool:
        saved = products_saved * _applying_work(self._powers[-1], block)
        return _squaring_work(self._powers[-1]) < min(saved, _MAX_SQUARING_WORK)

    def square(self) -> None:
        self.work += _squaring_work(self._powers[-1])
        # Each squaring doubles the error in the step, so each may cut twice as deep.
        cut = min(self._step_cut * 2 ** len(self), max(self._cut, 1e-13))
        self._powers.append(compose(self._powers[-1], self._powers[-1], cut, self._max_bond))

    def apply(self, level: int, block: Cores, max_bond: int) -> Cores:
        self.work += _applying_work(self._powers[level], block)
        return chain.multiply_truncated(self._powers[level], block, self._cut, max_bond)


class FusedPowers:
    """The same on a coarse grid, where the whole matrix is smaller than a power's cores."""

    MAX_QUBITS = 10

    def __init__(self, step: Cores, cut: float) -> None:
        self._powers: list[Array] = [MPO._of(step).to_dense()]
        self._cut = cut
        self.work = 0.0

    def __len__(self) -> int:
        return len(self._powers)

    def worth_squaring(self, block: Cores, products_saved: float) -> bool:
        return products_saved >= 2

    def square(self) -> None:
        square = self._powers[-1] @ self._powers[-1]
        square /= np.abs(square).max()
        square[np.abs(square) < 1e-100] = 0  # Subnormal numbers are slow.
        self._powers.append(square)

    def apply(self, level: int, block: Cores, max_bond: int) -> Cores:
        count = block[0].shape[2]
        self.work += 2e7 + 2 * count * self._powers[0].size
        columns = chain.to_dense(block).reshape(2, count, -1).swapaxes(1, 2).reshape(-1, count)
        tensor = (self._powers[level] @ columns).reshape(2, -1, count).swapaxes(1, 2).ravel()
        sides = [2 * count] + [2] * (len(block) - 1)
        head, *rest = _core.factor_dense(tensor, sides, self._cut, max_bond)[0]
        return chain.orthogonalize([head.reshape(1, 2, count, -1), *rest])
