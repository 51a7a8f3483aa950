"""Terms that no fast path knows. The general path must take them, and the others decline."""

import numpy as np
import pytest

import paulitrain as pt
from paulitrain.problems.box import BoxDefinition
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.weak_form import Term, along_axis

X, Y = np.random.default_rng(0).uniform(0, np.pi, (2, 50))
FIELD, SHEAR = 0.75, 0.3


@pytest.fixture
def add_terms(monkeypatch):
    """Every problem gets the terms that `make(coefficient, count)` returns."""
    plain = BoxDefinition.weak_form.fget

    def add(given, make):
        coefficients = {}

        def weak_form(definition):
            box, form = definition.box, plain(definition)
            coefficient = coefficients.setdefault(box, Coefficient("extra", given, box))
            return form._replace(stiffness=(*form.stiffness, *make(coefficient, len(box))))

        monkeypatch.setattr(BoxDefinition, "weak_form", property(weak_form))

    return add


def momentum(coefficient, count):
    """With a constant A, this is -2 A (-i d/dx). The gauge exp(i A x) turns it into -A**2."""
    term = Term(coefficient, along_axis("value", 0, count), along_axis("slope", 0, count), 1j)
    return term, term.adjoint()


def mixed(coefficient, count):
    term = Term(coefficient, along_axis("slope", 0, count), along_axis("slope", 1, count))
    return term, term.adjoint()


def potential(coefficient, count):
    return [Term.of_values(coefficient, count)]


def square(count=2, **options):
    return pt.EllipticProblem(box=[(0, np.pi)] * count, **options)


def gauged_mode(x, y):
    return np.exp(1j * FIELD * x) * np.sin(x) * np.sin(2 * y)


def test_a_first_order_term_in_every_equation(add_terms):
    add_terms(FIELD, momentum)
    level, mode = 5 - FIELD**2, gauged_mode(X, Y)
    assert pt.solve(square(), k=3).values == pytest.approx(np.array([2, 5, 5]) - FIELD**2, 1e-8)
    assert pt.steady_state(square(), gauged_mode)(X, Y) == pytest.approx(mode / level, abs=1e-8)
    for solver, rate in ((pt.diffuse, level), (pt.evolve, 1j * level)):
        (u,) = solver(square(), gauged_mode, 0.2, tol=1e-6)
        assert u(X, Y) == pytest.approx(mode * np.exp(-0.2 * rate), abs=1e-6)


def test_a_first_order_term_that_varies(add_terms):
    add_terms(lambda x, y: np.sin(x), momentum)
    values = pt.solve(square(q=lambda x, y: np.sin(x) ** 2), k=3).values
    assert values == pytest.approx([2, 5, 5], 1e-8)


def test_a_mixed_derivative_on_a_torus(add_terms):
    add_terms(SHEAR, mixed)
    torus, level = square(boundary="periodic"), 8 + 8 * SHEAR

    def wave(x, y):
        return np.cos(2 * (x + y))

    values = pt.solve(torus, k=7).values
    assert values == pytest.approx([0, 4, 4, 4, 4, 8 - 8 * SHEAR, 8 - 8 * SHEAR], abs=1e-7)
    assert pt.steady_state(torus, wave)(X, Y) == pytest.approx(wave(X, Y) / level, abs=1e-8)
    (u,) = pt.diffuse(torus, wave, 0.1)
    assert u(X, Y) == pytest.approx(wave(X, Y) * np.exp(-0.1 * level), abs=1e-7)


@pytest.mark.parametrize("count", [2, 4])
def test_a_second_potential_adds_to_the_first(add_terms, count):
    def first(*x):
        return x[0] * x[1]

    def run(q):
        problem = square(count, q=q)
        found = [pt.solve(problem).values[0]]
        if count == 2:
            found += [pt.evolve(problem, gauged_mode, 0.1, num_qubits=4)[0](1.0, 2.0)]
            found += [pt.solve(problem, 3, method="ite", tol=1e-4).values[0]]
            found += [pt.decompose(problem.discretize(2)).to_matrix()[5, 5]]
        return found

    expected = run(lambda *x: first(*x) + np.cos(x[1]))
    add_terms(lambda *x: np.cos(x[1]), potential)
    assert run(first) == pytest.approx(expected, 1e-7)


@pytest.mark.parametrize(
    "call",
    [
        lambda: pt.solve(square(4)),
        lambda: pt.solve(square(), 3, method="ite"),
        lambda: square().discretize(3),
    ],
)
def test_methods_with_no_general_path_refuse(add_terms, call):
    add_terms(SHEAR, mixed)
    with pytest.raises(ValueError, match="cannot take the term in extra"):
        call()


def test_an_unknown_term_is_refused_where_symmetry_is_needed(add_terms):
    def drift(coefficient, count):
        return [Term(coefficient, along_axis("value", 0, count), along_axis("slope", 0, count))]

    def mode(x, y):
        return np.exp(x) * np.sin(x) * np.sin(y)

    add_terms(2.0, drift)
    assert pt.steady_state(square(), mode)(X, Y) == pytest.approx(mode(X, Y) / 3, abs=1e-7)
    for call in (lambda: pt.solve(square()), lambda: pt.diffuse(square(), mode, 1)):
        with pytest.raises(ValueError, match="Hermitian"):
            call()
