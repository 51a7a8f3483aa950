"""Dirichlet, Flux and Convection, against closed forms and stencils built by hand."""

import pickle

import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import assert_close, rngs
from paulitrain import Convection, Dirichlet, Flux

kinds = st.sampled_from(["value", "flux", "convection"])


def condition(kind, u, outward_flux, h=2.0):
    """The one that u meets. `outward_flux` is p du/dn."""
    if kind == "convection":
        rate = h if callable(h) else lambda *x: h
        return Convection(h, lambda *x: u(*x) + outward_flux(*x) / rate(*x))
    return Dirichlet(u) if kind == "value" else Flux(outward_flux)


@given(rngs, kinds, kinds, st.booleans())
def test_a_line_with_any_two_ends(rng, left, right, is_complex):
    k = rng.normal() + 1j * is_complex

    def u(x):
        return np.exp(k * x)

    def flux(x):
        return (2 + x) * k * u(x)

    ends = condition(left, u, lambda x: -flux(x)), condition(right, u, flux)
    line = pt.SturmLiouville(p=lambda x: 2 + x, q=3, interval=(-1, 2), boundary=ends)
    found = pt.steady_state(line, lambda x: (3 - k - (2 + x) * k * k) * u(x))
    x = np.linspace(-1, 2, 7)
    assert_close(found(x), u(x), 1e-9 * abs(u(x)).max())
    assert line.boundary == ends


@pytest.mark.parametrize("length", [0.2, np.inf])
def test_steel_under_a_steady_flux(length):
    flux, p, w, t, x = 3.2e5, 45, 8000 * 401.79, 30, np.array([0, 0.025])
    start = 35 * (length < np.inf)
    steel = pt.SturmLiouville(p=p, w=w, interval=(0, length), boundary=(Flux(flux), "neumann"))
    (u,) = pt.diffuse(steel, start, t)
    depth = np.sqrt(p / w * t)
    rise = 2 * depth / np.sqrt(np.pi) * np.exp(-((x / 2 / depth) ** 2))
    rise = flux / p * (rise - x * scipy.special.erfc(x / 2 / depth))
    assert 35 + rise[1] == pytest.approx(79.31355, abs=1e-5)
    assert u(x) == pytest.approx(start + rise, 1e-8)


def test_a_given_grid_is_exact_for_a_straight_line():
    rod = pt.SturmLiouville(p=2, interval=(0, 1), boundary=(Flux(10), Convection(4, 20)))
    x = np.linspace(0, 1, 5)
    assert_close(pt.steady_state(rod, num_qubits=3)(x), 27.5 - 5 * x, 1e-11)
    plate = pt.EllipticProblem(p=2, box=[(0, 1), (0, 3)], boundary=[rod.boundary, "neumann"])
    x = np.asarray(plate.grid(3)[0])
    assert_close(pt.steady_state(plate, num_qubits=3)(x, 1.0), 27.5 - 5 * x, 1e-9)


@pytest.mark.parametrize(
    "sides",
    [
        ("value", "flux", "convection", "flux"),
        ("flux", "convection", "value", "value"),
        ("flux", "flux", "flux", "flux"),
    ],
)
@pytest.mark.parametrize("k", [0.7, 0.3 + 1j])
def test_a_box_whose_sides_all_differ(sides, k):
    def u(x, y):
        return np.exp(k * x + y)

    def h(x, y):
        return 1 + x * x + y

    def flux(axis, sign):
        return lambda x, y: sign * (1 + x) * (1 if axis else k) * u(x, y)

    fluxes = [flux(axis, sign) for axis in (0, 1) for sign in (-1, 1)]
    a, b, c, d = (condition(kind, u, f, h) for kind, f in zip(sides, fluxes, strict=True))
    box = pt.EllipticProblem(
        p=lambda x, y: 1 + x, q=1, box=[(0, 2), (0, 1)], boundary=[(a, b), (c, d)]
    )
    found = pt.steady_state(box, lambda x, y: (1 - k - (1 + x) * (k * k + 1)) * u(x, y))
    x, y = np.ix_(np.linspace(0, 2, 5), np.linspace(0, 1, 4))
    assert_close(found(x, y), u(x, y), 1e-7)


def test_a_heater_on_part_of_a_side_fills_a_closed_cube():
    heater = Flux(lambda x, y, z: 3.0 * (y < 0.4))
    cube = pt.EllipticProblem(
        w=2, box=[(0, 2), (0, 1), (0, 1)], boundary=[(heater, Flux(0)), Flux(0), Flux(0)]
    )
    (u,) = pt.diffuse(cube, 1.0, 0.5, tol=1e-3)
    assert 2 * u.integral() == pytest.approx(4 + 3 * 0.4 * 0.5, 1e-6)


def test_inflows_must_balance_where_nothing_can_leave():
    def problems(left, right):
        ends = Flux(left), Flux(right)
        yield pt.SturmLiouville(interval=(0, 2), boundary=ends), ()
        yield pt.EllipticProblem(box=[(0, 2), (0, 3)], boundary=[ends, "periodic"]), (1.0,)

    for problem, y in problems(1, 3):
        u = pt.steady_state(problem, -2)
        assert u(2.0, *y) - u(0.0, *y) == pytest.approx(2)
        with pytest.raises(ValueError, match="does not balance"):
            pt.steady_state(problem)


def test_boundary_values_fill_the_sides_and_holes_that_have_none():
    rod = pt.SturmLiouville(interval=(0, 1), boundary=(Dirichlet(0), "dirichlet"))
    assert pt.steady_state(rod, boundary_values=4)(0.25) == pytest.approx(1)
    sides = [(Dirichlet(1), "dirichlet"), "neumann"]
    plate = pt.EllipticProblem(box=[(0, 3), (0, 1)], boundary=sides, holes=[[(1, 2), (0, 1)]])
    assert pt.steady_state(plate, boundary_values=5)([0.5, 2.5], 0.3) == pytest.approx([3, 5])


def test_convection_cools_at_both_ends_in_every_solver():
    stated, robin = Convection(3), (pt.Robin(3, -1), pt.Robin(3, 1))
    levels = [
        pt.solve(pt.SturmLiouville(interval=(0, 1), boundary=b), k=3) for b in (stated, robin)
    ]
    assert levels[0].values == pytest.approx(levels[1].values, 1e-13)
    varying = pt.EllipticProblem(
        box=[(0, 1)] * 2, boundary=[Convection(lambda x, y: 1 + 5 * y), "neumann"]
    )
    matrix, y = pt.decompose(varying.discretize(3)).to_matrix(), np.asarray(varying.grid(3)[1])
    h = 1 + 5 * y
    assert_close(matrix.sum(axis=1)[:8], 8 * h / (1 + h / 16), 1e-11)
    assert pt.solve(varying, 3, k=2).values == pytest.approx(np.linalg.eigvalsh(matrix)[:2])
    assert pt.solve(varying).values == pytest.approx(pt.solve(varying, 12).values, 1e-6)
    rod = pt.SturmLiouville(interval=(0, 1), boundary=(Flux(np.exp), Convection(1, 2)))
    assert pt.steady_state(pickle.loads(pickle.dumps(rod)))(0.0) == pytest.approx(4)


def test_one_condition_for_a_solid_cylinder_leaves_its_axis_alone():
    air = Convection(2, 20)
    rod = pt.SturmLiouville(p=lambda r: r, interval=(0, 1), boundary=air)
    assert pt.steady_state(rod, lambda r: 4 * r)(0.5) == pytest.approx(21.75)
    disc = pt.EllipticProblem(
        p=(lambda r, a: r, lambda r, a: 1 / r),
        box=[(0, 1), (0, 2 * np.pi)],
        boundary=[air, "periodic"],
    )
    assert pt.steady_state(disc, lambda r, a: 4 * r)(0.5, 1.0) == pytest.approx(21.75)


def test_what_is_refused():
    def line(boundary, interval=(0, 1), **options):
        return pt.SturmLiouville(interval=interval, boundary=boundary, **options)

    def box(boundary, count=2, **options):
        return pt.EllipticProblem(box=[(0, 1)] * count, boundary=boundary, **options)

    varying = Convection(lambda *x: 1 + x[0] + x[1])
    for call, message in [
        (lambda: pt.solve(line(Flux(1))), "solve takes no boundary data"),
        (lambda: pt.solve(box(Dirichlet(np.hypot))), "solve takes no boundary data"),
        (lambda: pt.solve_separable([line(Flux(1))]), "takes no boundary data"),
        (lambda: line(Convection(1, 2)).discretize(3), "discretize takes no boundary data"),
        (lambda: box(Flux(1)).discretize(3), "discretize takes no boundary data"),
        (lambda: pt.solve(box(varying, 4)), "whose h varies"),
        (lambda: pt.solve(box(varying), 3, method="ite"), "whose h varies"),
        (lambda: line(Convection(-1)), "must not be negative"),
        (lambda: pt.steady_state(box(Convection(lambda x, y: y - 0.5)), 1), "must not be negative"),
        (lambda: line(("neumann", Dirichlet(35)), (0, np.inf)), "right end is infinite"),
        (lambda: line(Dirichlet(lambda x: np.nan)), "must be finite"),
        (lambda: pt.steady_state(line(Dirichlet(1)), boundary_values=2), "nowhere to apply"),
        (lambda: pt.steady_state(box(Dirichlet(1)), boundary_values=2), "nowhere to apply"),
        (lambda: pt.steady_state(line(Flux(1), p=lambda x: x, q=1)), "p vanishes"),
        (lambda: pt.steady_state(line((Dirichlet(1), "dirichlet"), p=lambda x: x)), "p vanishes"),
        (
            lambda: pt.steady_state(box([(Dirichlet(1), "dirichlet")] * 2, p=lambda x, y: x)),
            "p vanishes",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="a number or a function"):
        Flux([1, 2])
