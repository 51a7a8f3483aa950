import itertools

import numpy as np
import pytest

import paulitrain as pt
from oracles import assert_close, exact_levels, laplacian_levels


def test_separable_against_dense_diagonalisation():
    definitions = [{"q": np.exp, "interval": (0, 2)}, {"interval": (0, 3), "boundary": "neumann"}]
    axes = [exact_levels(n, 8, **d) for n, d in zip((5, 6), definitions, strict=True)]
    spectrum = pt.solve_separable([pt.SturmLiouville(**d) for d in definitions], (5, 6), 12)
    assert_close(spectrum.values, np.sort(np.add.outer(axes[0][0], axes[1][0]).ravel())[:12], 1e-11)
    for (i, j), state in zip(spectrum.indices, spectrum.states, strict=True):
        assert abs(state.to_dense() @ np.kron(axes[0][1][:, i], axes[1][1][:, j])) == pytest.approx(
            1
        )


@pytest.mark.parametrize("lengths", [(1, 1, 1), (1, 40), (1, 2, 1, 2)])
def test_degeneracies_and_order(lengths):
    k, n = 20, 24
    spectrum = pt.solve_separable([pt.SturmLiouville(interval=(0, b)) for b in lengths], n, k)
    sums = sorted(map(sum, itertools.product(*(laplacian_levels(n, k, b) for b in lengths))))
    assert spectrum.values == pytest.approx(sums[:k], rel=1e-13)
    assert len({tuple(row) for row in spectrum.indices}) == k
    points = [np.array([0.3, 0.45]) * b for b in lengths]
    levels = zip(spectrum.indices[-1] + 1, points, lengths, strict=True)
    expected = np.prod([np.sqrt(2 / b) * np.sin(j * np.pi * x / b) for j, x, b in levels], axis=0)
    assert_close(spectrum.eigenfunction(k - 1)(*points), expected, 1e-10)


def test_bad_separable():
    side = pt.SturmLiouville(interval=(0, 1))
    with pytest.raises(ValueError, match="num_qubits has 1 items"):
        pt.solve_separable([side, side], [4])
    with pytest.raises(ValueError, match="k is 17"):
        pt.solve_separable([side, side], 2, 17)
    with pytest.raises(TypeError, match="problems"):
        pt.solve_separable(side, 4)
