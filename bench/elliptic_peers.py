"""NGSolve, strands and SciPy on the problems of elliptic.py. Each call returns the lowest values."""

import functools
import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def _lowest(stiffness, mass, solve, shift, k, tol):
    """Shift-invert Lanczos, with spare levels so that no partner of a pair is missed."""
    inverse = scipy.sparse.linalg.LinearOperator(stiffness.shape, solve, dtype=float)
    options = {"sigma": shift, "OPinv": inverse, "tol": tol, "return_eigenvectors": False}
    start = np.random.default_rng(0).standard_normal(stiffness.shape[0])
    return np.sort(scipy.sparse.linalg.eigsh(stiffness, k + 1, mass, v0=start, **options))[:k]


def _by_ngsolve(mesh, order, p, q, k):
    import ngsolve as ng

    ng.SetNumThreads(2)
    with ng.TaskManager():
        space = ng.Compress(ng.H1(mesh, order=order, dirichlet=".*"))
        space = ng.Compress(space, space.FreeDofs())
        u, v = space.TnT()
        energy = p * ng.grad(u) * ng.grad(v) * ng.dx
        if q:
            energy += q(*[ng.x, ng.y, ng.z][: mesh.dim]) * u * v * ng.dx(bonus_intorder=2)
        forms = [ng.BilinearForm(one, symmetric=True).Assemble() for one in (energy, u * v * ng.dx)]
        inverse = forms[0].mat.Inverse(inverse="sparsecholesky")
        given, result = (forms[0].mat.CreateColVector() for _ in range(2))

        def times(matrix, vector):
            given.FV().NumPy()[:] = vector
            result.data = matrix * given
            return result.FV().NumPy().copy()

        shape = (space.ndof,) * 2
        stiffness, mass = (
            scipy.sparse.linalg.LinearOperator(
                shape, functools.partial(times, one.mat), dtype=float
            )
            for one in forms
        )
        # The error of a value is about the square of this tolerance.
        return _lowest(stiffness, mass, functools.partial(times, inverse), 0.0, k, 1e-7)


def ngsolve_on_box(definition, k, cells, order):
    from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

    box = definition["box"]

    def mapping(*shares):
        return tuple(a + (b - a) * t for (a, b), t in zip(box, shares, strict=True))

    make = MakeStructured2DMesh if len(box) == 2 else MakeStructured3DMesh
    mesh = make(True, *[cells] * len(box), mapping=mapping)
    return _by_ngsolve(mesh, order, definition.get("p", 1), definition["q"], k)


def ngsolve_on_l_shape(k, layers, order):
    """With a geometric mesh at the corner, which it is told of."""
    import ngsolve as ng
    from netgen.geom2d import SplineGeometry

    geometry = SplineGeometry()
    corners = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]
    points = [geometry.AppendPoint(*at, hpref=int(at == (0, 0))) for at in corners]
    for ends in itertools.pairwise([*points, points[0]]):
        geometry.Append(["line", *ends])
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=1))
    mesh.RefineHP(layers, 0.2)
    return _by_ngsolve(mesh, order, 1, None, k)


def by_strands(definition, k, lines, basis):
    import strands

    p, q = definition.get("p", 1), definition["q"]
    domain = strands.Rectangle(*np.ravel(definition["box"]))
    potential = q if p == 1 else lambda x, y: q(x, y) / p
    solver = strands.Schrodinger2D(potential, domain, gridSize=(lines, lines), maxBasisSize=basis)
    return p * np.sort(solver.eigenvalues(k + 1))[:k]


def by_scipy(definition, k, size):
    """The five- or seven-point stencil."""
    axes = [np.linspace(a, b, size + 2)[1:-1] for a, b in definition["box"]]
    second = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size))
    parts = [second / (x[1] - x[0]) ** 2 for x in reversed(axes)]
    kinetic = definition.get("p", 1) * functools.reduce(scipy.sparse.kronsum, parts)
    potential = definition["q"](*np.meshgrid(*axes, indexing="ij")).ravel()
    matrix = (kinetic + scipy.sparse.diags(potential)).tocsc()
    if len(axes) == 3:
        # A factorisation is slower there.
        found = scipy.sparse.linalg.eigsh(matrix, k + 2, which="SA", tol=1e-4, ncv=40)[0]
        return np.sort(found)[:k]
    factors = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return _lowest(matrix, None, factors.solve, 0.0, k, 1e-4)
