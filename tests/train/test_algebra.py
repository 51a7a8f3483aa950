import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import paulitrain as pt
from oracles import assert_close, contract, normal, random_cores, relative, rngs

kinds = st.sampled_from([pt.MPS, pt.MPO])
sizes = st.integers(1, 6)


def random_train(rng, kind, n, bond=5):
    cores = random_cores(rng, n, bond, rng.random() < 0.5, (2,) if kind is pt.MPS else (2, 2))
    return kind(cores), contract(cores)


@given(rngs, kinds, sizes)
def test_linear_algebra(rng, kind, n):
    (a, dense_a), (b, dense_b) = random_train(rng, kind, n), random_train(rng, kind, n)
    assert a.to_dense().dtype == dense_a.dtype
    result = np.float64(2) * a - b * 0.5j + sum([-a / 4, b])
    assert relative(result.to_dense(), 1.75 * dense_a + (1 - 0.5j) * dense_b) < 1e-14
    assert a.norm() == pytest.approx(np.linalg.norm(dense_a), rel=1e-14)
    assert (a - a).norm() < 1e-14 * a.norm()
    assert (0 * a).compress().norm() == 0
    assert relative(kind.from_dense(dense_a).to_dense(), dense_a) < 3e-14
    assert result.truncation_error == 0


@given(rngs, sizes)
def test_products(rng, n):
    (a, dense_a), (b, dense_b) = (random_train(rng, pt.MPO, n) for _ in range(2))
    (u, dense_u), (v, dense_v) = (random_train(rng, pt.MPS, n) for _ in range(2))
    assert relative((a @ b).to_dense(), dense_a @ dense_b) < 1e-14
    assert relative((a @ u).to_dense(), dense_a @ dense_u) < 1e-14
    assert relative((u @ a).to_dense(), dense_u @ dense_a) < 1e-14
    scale = 1e-14 * u.norm() * v.norm()
    assert_close([u.inner(v), u @ v], [np.vdot(dense_u, dense_v), dense_u @ dense_v], scale)
    indices = rng.integers(-(2**n), 2**n, (3, 4))
    assert_close(u.at(indices), dense_u[indices], 1e-14 * u.norm())


@given(rngs, kinds, st.integers(2, 6), st.floats(0, 0.9), st.integers(1, 6))
def test_truncation_error_is_the_true_error(rng, kind, n, tol, max_bond):
    train, dense = random_train(rng, kind, n, 9)
    for options in ({"tol": tol}, {"max_bond": max_bond}):
        for cut in (train.compress(**options), kind.from_dense(dense, **options)):
            assert_close(cut.truncation_error, relative(cut.to_dense(), dense), 1e-13)
            assert cut.truncation_error <= options.get("tol", 1) + 1e-15
            assert max(cut.bond_dims) <= options.get("max_bond", 99)


@given(rngs, st.integers(2, 5))
def test_the_bound_survives_arithmetic(rng, n):
    (a, dense_a), (u, dense_u) = random_train(rng, pt.MPO, n), random_train(rng, pt.MPS, n)
    a, u = a.compress(tol=0.1), u.compress(tol=0.1)
    exact = 3 * dense_a @ dense_u - dense_u
    result = 3 * (a @ u) - u
    assert (
        np.linalg.norm(result.to_dense() - exact)
        <= (result.truncation_error + 1e-13) * result.norm()
    )
    again = u.compress(tol=0.3)
    assert relative(again.to_dense(), dense_u) <= again.truncation_error + 1e-13


def test_low_rank_is_found_in_a_long_vector():
    state = pt.MPS.from_dense(np.sin(np.arange(2**18) * 1e-4))
    assert max(state.bond_dims) == max((state + state).compress().bond_dims) == 2


def test_limits_that_conflict_give_a_warning():
    with pytest.warns(RuntimeWarning, match="max_bond=2"):
        pt.MPS.from_dense(normal(np.random.default_rng(0), 64), tol=1e-8, max_bond=2)


@given(rngs, st.booleans())
def test_badly_scaled_cores(rng, is_complex):
    cores = random_cores(rng, 6, 4, is_complex)
    dense = contract(cores)
    scales = [1e250, 1e280, 1e-300, 1e-230, 1e-100, 1e100]
    a, b = (pt.MPS([c * s for c, s in zip(cores, o, strict=True)]) for o in (scales, scales[::-1]))
    total = a + b
    assert total.norm() == pytest.approx(2 * np.linalg.norm(dense), rel=1e-13)
    assert total.inner(total) == pytest.approx(4 * np.vdot(dense, dense), rel=1e-13)
    assert relative(total.compress(tol=1e-13).to_dense(), 2 * dense) < 1e-12
    assert relative(total.at(np.arange(64)), 2 * dense) < 1e-13
    identity = pt.MPO([np.eye(2).reshape(1, 2, 2, 1) * s for s in scales])
    assert relative((identity @ total).to_dense(), 2 * dense) < 1e-13


def test_long_chains():
    n = 3000
    ones = pt.MPS([np.ones((1, 2, 1))] * n)
    unit = pt.MPS([np.full((1, 2, 1), 0.5**0.5)] * n)
    assert unit.inner(unit) == pytest.approx(1)
    assert (ones + ones).compress().at(2**n - 5) == pytest.approx(2)
    assert (ones * 2.0**-750 * 2.0**-750).norm() == pytest.approx(1)
    with pytest.raises(OverflowError, match="norm"):
        ones.norm()
    # These two drift 2**1500 apart, and meet again.
    up = pt.MPS([core * (2 if i < n // 2 else 0.5) for i, core in enumerate(unit.cores)])
    assert (up + unit).compress().inner(up + unit) == pytest.approx(4)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_extreme_vectors(scale):
    vector = normal(np.random.default_rng(0), 32)
    state = pt.MPS.from_dense(scale * vector)
    assert state.norm() / scale == pytest.approx(np.linalg.norm(vector))
    assert relative(state.to_dense() / scale, vector) < 1e-13


def test_cores_are_copied_and_read_only():
    core = np.ones((1, 2, 1))
    state = pt.MPS([core])
    core[:] = 7
    assert state.at(0) == 1
    with pytest.raises(ValueError, match="read-only"):
        state.cores[0][:] = 0


@pytest.mark.parametrize("kind", [pt.MPS, pt.MPO])
@pytest.mark.parametrize("n", [1, 2, 5])
def test_quimb(kind, n):
    pytest.importorskip("quimb")
    train, dense = random_train(np.random.default_rng(n), kind, n)
    theirs = train.to_quimb()
    assert relative(np.reshape(theirs.to_dense(), dense.shape), dense) < 1e-14
    theirs.exponent = 2.5
    assert relative(kind.from_quimb(theirs).to_dense(), 10**2.5 * dense) < 1e-14


two = pt.MPS([np.ones((1, 2, 1))] * 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pt.MPS([]), "empty"),
        (lambda: pt.MPS([np.ones((1, 3, 1))]), r"cores\[0\] has shape"),
        (lambda: pt.MPO([np.ones((1, 2, 1))]), r"cores\[0\] has shape"),
        (lambda: pt.MPS([np.ones((1, 2, 2)), np.ones((3, 2, 1))]), r"cores\[1\] has left bond 3"),
        (lambda: pt.MPS([np.ones((1, 2, 2))]), "right bond 2"),
        (lambda: pt.MPS([np.full((1, 2, 1), np.nan)]), "NaN"),
        (lambda: pt.MPS.from_dense([1, 2, 3]), "a has shape"),
        (lambda: pt.MPO.from_dense([[1, np.inf], [0, 0]]), "infinity"),
        (lambda: two + pt.MPS.from_dense([1, 2]), "2 and 1 qubits"),
        (lambda: two + pt.MPO.from_dense(np.eye(4)), "unsupported"),
        (lambda: two.compress(tol=-1), "tol"),
        (lambda: two.compress(max_bond=0), "max_bond"),
        (lambda: two.at(4), "indices has 4"),
        (lambda: two.at([0.5]), "integers"),
        (lambda: pt.MPS([np.ones((1, 2, 1))] * 45).to_dense(), "256 TiB"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError, IndexError, MemoryError), match=message):
        call()


def test_quimb_trains_with_gates_or_missing_sites():
    quimb, networks = map(pytest.importorskip, ("quimb", "quimb.tensor"))
    state = networks.MPS_rand_state(4, 3, seed=0)
    gated = state.gate(quimb.hadamard(), 1).gate(quimb.pauli("Y"), 1).gate(quimb.pauli("Z"), 3)
    assert_close(pt.MPS.from_quimb(gated).to_dense(), np.ravel(gated.to_dense()), 1e-14)
    for options in ({}, {"contract": True}):
        with pytest.raises(ValueError, match=r"swap\+split"):
            pt.MPS.from_quimb(state.gate(quimb.CNOT(), (1, 2), **options))
    x, z, one = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2)
    partial = networks.MatrixProductOperator.from_dense(
        np.kron(x, z) + np.kron(z, x), sites=[1, 3], L=5
    )
    expected = sum(
        np.kron(np.kron(np.kron(one, a), np.kron(one, b)), one) for a, b in [(x, z), (z, x)]
    )
    assert_close(pt.MPO.from_quimb(partial).to_dense(), expected, 1e-14)


@pytest.mark.parametrize("kind", [pt.MPS, pt.MPO])
@pytest.mark.parametrize("side", [2, 8])
@pytest.mark.parametrize(
    ("entry", "divisor", "quotient"),
    [(1e300, 1e308 + 1e308j, 5e-9 - 5e-9j), (2.0**-1000, 2.0**-1070, 2.0**70)],
)
def test_dividing_by_a_number_whose_reciprocal_is_out_of_range(
    kind, side, entry, divisor, quotient
):
    shape = (side,) if kind is pt.MPS else (side, side)
    train = kind.from_dense(np.full(shape, entry))
    np.testing.assert_allclose((train / divisor).to_dense(), quotient, rtol=1e-14)
    with pytest.raises(ZeroDivisionError):
        train / 0
