import math

import numpy as np
import pytest

import paulitrain as pt
from oracles import assert_close, relative

UNIT = pt.SturmLiouville(interval=(0, 1))

FUNCTIONS = {
    "smooth": lambda x: np.exp(np.sin(9 * x)),
    "complex": lambda x: np.exp(30j * x),
    "jump": lambda x: np.where(x < 1 / 3, -1.0, x),
    "kink": lambda x: np.abs(x - 0.7),
    "singular": lambda x: np.log(x) + np.sqrt(1 - x),
    "narrow": lambda x: 1 - np.exp(-(((x - 0.2) / 1e-4) ** 2)),
    "box": lambda x: 1.0 * (np.abs(x - 0.8123) < 1e-4),
    "waves": lambda x: np.sin(5000 * x) * x,
    "huge": lambda x: 1e200 * x,
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("n", [1, 11, 19])
def test_against_the_whole_grid(name, n):
    f, grid = FUNCTIONS[name], UNIT.grid(n)
    values = f(np.asarray(grid))
    top = np.abs(values).max() or 1
    error = np.linalg.norm((pt.MPS.from_function(f, grid).to_dense() - values) / top)
    assert error <= 2e-12 * np.linalg.norm(values / top)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_on_a_huge_grid(name):
    f, grid = FUNCTIONS[name], UNIT.grid(45)
    calls = []
    state = pt.MPS.from_function(lambda x: calls.append(len(x)) or f(x), grid)
    centres = (np.array([0.2, 0.8123]) * 2**45).astype(int)
    indices = np.append(np.random.default_rng(0).integers(2**45, size=2000), centres)
    values = f(grid[indices])
    assert_close(state.at(indices), values, 1e-10 * np.abs(values).max())
    assert sum(calls) < 10**6
    assert max(state.bond_dims) <= 16


def test_oscillation_too_fast_to_visit():
    grid = UNIT.grid(40)
    state = pt.MPS.from_function(lambda x: np.sin(1e7 * x), grid, tol=1e-8)
    indices = np.random.default_rng(0).integers(2**40, size=1000)
    assert_close(state.at(indices), np.sin(1e7 * grid[indices]), 1e-7)
    assert max(state.bond_dims) == 2


def test_a_singularity_does_not_drown_the_rest():
    grid, indices = UNIT.grid(40), [0, 999, 2**30, 2**39]
    state = pt.MPS.from_function(lambda x: 1 / x**2, grid)
    assert state.at(indices) == pytest.approx(1 / grid[indices] ** 2, rel=1e-10)


def test_a_named_point():
    grid = UNIT.grid(40)
    state = pt.MPS.from_function(
        lambda x: np.exp(-(((x - 0.3) / 1e-9) ** 2)), grid, points=[0.3], tol=1e-6
    )
    assert state.norm() ** 2 * grid.h == pytest.approx(1e-9 * math.sqrt(math.pi / 2), rel=1e-6)


@pytest.mark.parametrize(
    ("scalar", "vector"),
    [
        (math.exp, np.exp),
        (lambda x: 2 if x < 0.4 else x, lambda x: np.where(x < 0.4, 2, x)),
        (lambda x: 3, lambda x: 3 + 0 * x),
        (lambda x: float(np.all(x < 0.4)), lambda x: x < 0.4),
    ],
)
def test_functions_of_one_number(scalar, vector):
    grid = UNIT.grid(13)
    state = pt.MPS.from_function(scalar, grid)
    assert relative(state.to_dense(), 1.0 * vector(np.asarray(grid))) < 1e-12


def test_limits():
    grid, f = UNIT.grid(16), FUNCTIONS["smooth"]
    for options in ({"tol": 1e-4}, {"max_bond": 3}):
        state = pt.MPS.from_function(f, grid, **options)
        assert (
            1e-9 < relative(state.to_dense(), f(np.asarray(grid))) <= 1.01 * state.truncation_error
        )
        assert state.truncation_error <= options.get("tol", 1)
        assert max(state.bond_dims) <= options.get("max_bond", 8)


def test_noise_gives_a_warning():
    rng = np.random.default_rng(0)
    with pytest.warns(RuntimeWarning, match="not resolved"):
        state = pt.MPS.from_function(lambda x: rng.random(np.shape(x)), UNIT.grid(30))
    assert state.truncation_error > 0.1


def test_bad_input():
    with pytest.raises(ValueError, match="f is nan at x"):
        pt.MPS.from_function(lambda x: np.sqrt(x - 0.5), UNIT.grid(30))
    with pytest.raises(ValueError, match="f failed at x"):
        pt.MPS.from_function(lambda x: math.sqrt(x - 0.5), UNIT.grid(30))
    with pytest.raises(ValueError, match="grid"):
        pt.MPS.from_function(np.sin, [1, 2, 3])
    with pytest.raises(ValueError, match="points must lie"):
        pt.MPS.from_function(np.sin, UNIT.grid(30), points=[2])


def test_a_grid_and_its_state_both_take_an_empty_list_of_indices():
    grid = pt.SturmLiouville(interval=(0, 1)).grid(3)
    assert grid[[]].shape == pt.MPS.from_function(np.sin, grid).at([]).shape == (0,)
