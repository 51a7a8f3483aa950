import numpy as np
import pytest

import paulitrain as pt
from oracles import assert_close, pencil

ENDS = [
    "dirichlet",
    "neumann",
    "periodic",
    ("neumann", "dirichlet"),
    (pt.Robin(2, -1), pt.Robin(1, 3)),
]
VARIABLE = {"p": lambda x: 2 + np.sin(x), "q": lambda x: x**3, "w": lambda x: 1 + x * x}


@pytest.mark.parametrize("boundary", ENDS)
@pytest.mark.parametrize("coefficients", [{}, {"p": 2, "q": -3, "w": 5}, {"q": np.cos}, VARIABLE])
@pytest.mark.parametrize("n", [1, 2, 6])
def test_against_ghost_points(boundary, coefficients, n):
    definition = {"interval": (-1, 2), "boundary": boundary, **coefficients}
    problem = pt.SturmLiouville(**definition)
    x, stiffness, w = pencil(n, **definition)
    matrix = stiffness / np.sqrt(np.outer(w, w))
    operator = problem.discretize(n)
    terms = pt.decompose(operator)
    assert_close(np.asarray(problem.grid(n)), x, 1e-15)
    assert_close(terms.to_matrix(), matrix, 1e-14 * np.abs(matrix).max())
    for label, value in terms.truncate(max_terms=12):
        assert_close(pt.coefficient(operator, label), value, 1e-14 * np.abs(matrix).max())


@pytest.mark.parametrize("p", [1.0, lambda x: 1.0 + 0 * x])
def test_the_potential_survives_a_huge_kinetic_term(p):
    n = 16
    problem = pt.SturmLiouville(p=p, q=lambda x: 1e-12 * x, interval=(0, 1))
    expected = -1e-12 * problem.grid(n).h * 2 ** (n - 2)
    assert pt.decompose(problem.discretize(n))["Z" + "I" * (n - 1)] == pytest.approx(
        expected, rel=1e-13, abs=0
    )


def test_samples_in_every_form():
    grid = pt.SturmLiouville(interval=(0, 1)).grid(5)
    x = np.asarray(grid)
    faces = np.append(x - grid.h / 2, x[-1] + grid.h / 2)
    given = {"p": 1 + faces, "q": pt.MPS.from_dense(x * x), "w": list(np.exp(x))}
    functions = {"p": lambda x: 1 + x, "q": np.square, "w": np.exp}
    a, b = (pt.SturmLiouville(interval=(0, 1), **c).discretize(5) for c in (given, functions))
    assert_close(pt.decompose(a).to_matrix(), pt.decompose(b).to_matrix(), 1e-11)


def test_no_node_is_an_end():
    grid = pt.SturmLiouville(interval=(1, 2), boundary="neumann").grid(60)
    assert 1 < grid[0] < grid[-1] < 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 0}, "p is 0.0, but must be positive"),
        ({"p": lambda x: x - 0.5}, "p is -.* at x = .* positive"),
        ({"w": -1}, "w is -1.0, but must not be negative"),
        ({"p": lambda x: 1 + 1j * x}, "p is complex"),
        ({"q": np.nan}, "q is nan"),
        ({"q": lambda x: np.log(x - 0.5)}, "q is nan at x"),
        ({"q": [1, 2, 3]}, "fits no grid"),
        ({"q": np.ones(8)}, "q has samples for 3 qubits"),
        ({"q": np.ones(8), "w": np.ones(4)}, "different lengths"),
        ({"q": "x**2"}, "q holds strings"),
        ({"interval": (1, 0)}, "interval.*a < b"),
        ({"interval": (0, np.inf)}, "is infinite, so no grid"),
        ({"interval": (0, np.nan)}, "interval is nan"),
        ({"interval": 1}, "interval"),
        ({"boundary": "open"}, "boundary is 'open'"),
        ({"boundary": ("periodic", "neumann")}, "both ends"),
        ({"points": [3]}, "points"),
    ],
)
def test_bad_problems(options, message):
    for use in (lambda s: pt.solve(s, 12), lambda s: pt.decompose(s.discretize(12))):
        with pytest.raises((ValueError, TypeError), match=message):
            use(pt.SturmLiouville(**{"interval": (0, 1), **options}))


def test_bad_robin():
    with pytest.raises(ValueError, match="both zero"):
        pt.Robin(0, 0)


def test_a_problem_or_a_matrix_in_the_wrong_place_names_the_missing_step():
    with pytest.raises(TypeError, match=r"discretize\(num_qubits\)"):
        pt.decompose(pt.SturmLiouville(interval=(0, 1)))
    with pytest.raises(TypeError, match="decompose makes"):
        pt.lowest_states(pt.laplacian(3))
