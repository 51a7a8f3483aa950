import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import assert_close, contract, normal, random_cores, relative, rngs
from paulitrain import _core
from paulitrain._runtime import serial_blas


def decaying(rng, kind, n, bond, is_complex=False, rate=0.6):
    """Of full bond, with each channel weaker than the last."""
    bonds, sites = [1, *[bond] * (n - 1), 1], (2,) if kind is pt.MPS else (2, 2)
    shapes = [(bonds[i], *sites, bonds[i + 1]) for i in range(n)]
    return kind([normal(rng, shape, is_complex) * rate ** np.arange(shape[-1]) for shape in shapes])


def distance(result, exact):
    return (result - exact).norm() / exact.norm()


@given(rngs, st.integers(1, 5))
def test_entrywise_and_kronecker_algebra(rng, n):
    cores = [random_cores(rng, n, 4, rng.random() < 0.5, s) for s in [(2,), (2,), (2, 2), (2, 2)]]
    (u, v), (a, b) = map(pt.MPS, cores[:2]), map(pt.MPO, cores[2:])
    x, y, first, second = map(contract, cores)
    pairs = [
        (u * v, x * y),
        (u.conj(), x.conj()),
        (u.kron(v), np.kron(x, y)),
        (a.conj(), first.conj()),
        (a.kron(b), np.kron(first, second)),
        (a.adjoint(), first.conj().T),
        (pt.MPO.diagonal(u), np.diag(x)),
        (a.apply(u), first @ x),
        (a.apply(b), first @ second),
    ]
    assert max(relative(train.to_dense(), dense) for train, dense in pairs) < 2e-12
    assert_close(u.sum(), x.sum(), 1e-13 * u.norm())


@given(rngs, st.integers(2, 5))
def test_the_bound_survives_them(rng, n):
    exact = [pt.MPS(random_cores(rng, n, 4)) for _ in range(2)]
    cut = [train.compress(tol=0.2) for train in exact]
    for join in (
        lambda u, v: u * v,
        lambda u, v: u.kron(v).conj(),
        lambda u, v: pt.MPO.diagonal(u).adjoint().apply(v),
    ):
        assert distance(join(*cut), join(*exact)) <= join(*cut).truncation_error + 1e-11


@pytest.mark.parametrize("kind", [pt.MPS, pt.MPO])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("options", [{"tol": 1e-2}, {"tol": 1e-5}, {"max_bond": 10}])
def test_a_sketched_product_reports_its_error(kind, is_complex, options, monkeypatch):
    rng, calls, kernel = np.random.default_rng(0), [], _core.multiply_sketched
    operator, train = decaying(rng, pt.MPO, 16, 10), decaying(rng, kind, 16, 16, is_complex, 0.3)
    monkeypatch.setattr(_core, "multiply_sketched", lambda *a: calls.append(a) or kernel(*a))
    result, exact = operator.apply(train, **options), operator @ train
    assert calls
    assert distance(result, exact) - 1e-15 <= result.truncation_error <= options.get("tol", 1)
    assert max(result.bond_dims) <= options.get("max_bond", 160)
    best = exact.compress(max_bond=max(result.bond_dims))
    assert "tol" in options or distance(result, exact) < 3 * best.truncation_error


def test_a_product_far_outside_the_range_of_floats():
    rng = np.random.default_rng(0)
    operator, state = decaying(rng, pt.MPO, 14, 10), decaying(rng, pt.MPS, 14, 16, rate=0.3)
    result = (operator * 1e-200).apply(state * 1e-200, tol=1e-3) * 1e200 * 1e200
    assert distance(result, operator @ state) < 1e-3
    assert operator.apply(0 * state).norm() == 0


def test_conflicting_limits_give_a_warning():
    rng = np.random.default_rng(0)
    with pytest.warns(RuntimeWarning, match="max_bond=2 leaves"):
        decaying(rng, pt.MPO, 16, 10).apply(decaying(rng, pt.MPS, 16, 16), tol=1e-9, max_bond=2)


@pytest.mark.parametrize("is_complex", [False, True])
def test_shared_contractions_against_einsum(is_complex):
    rng = np.random.default_rng(0)
    shapes = [(150, 4, 70), (4, 3, 2, 5), (90, 5, 60), (2, 70, 2, 60), (150, 3, 40)]
    left, operator, right, kets, bra = (normal(rng, shape, is_complex) for shape in shapes)
    half = np.einsum("awb,wijv,kbjd->kaivd", left, operator, kets, optimize=True)
    expected = (
        np.einsum("kaivd,cvd->kaic", half, right),
        np.tensordot(bra.conj(), half[0], 2 * [(0, 1)]),
    )
    found = []
    for threads in (1, 3):
        with serial_blas(threads):
            images = _core.apply_on_site(left, operator, right, kets)
            found.append((images, _core.extend_environment(left, bra, operator, kets[0])))
    for one, several, exact in zip(*found, expected, strict=True):
        assert np.array_equal(one, several)
        assert relative(one, exact) < 1e-14


def test_bad_input():
    u, a = pt.MPS.from_dense(np.ones(4)), pt.MPO.from_dense(np.eye(8))
    for call in (lambda: a.apply(u), lambda: u * u.kron(u)):
        with pytest.raises(ValueError, match="qubits"):
            call()
    for call in (lambda: a.apply(np.ones(8)), lambda: a.kron(u), lambda: pt.MPO.diagonal(a)):
        with pytest.raises(TypeError, match=r"MP[SO]"):
            call()
