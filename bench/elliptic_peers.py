"""NGSolve, strands and SciPy on problems with several axes. Each call returns the lowest values."""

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
        # Trapezoids need more points than rectangles.
        energy = p * ng.grad(u) * ng.grad(v) * ng.dx(bonus_intorder=0 if q else 2)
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


def graded_l_shape(layers):
    """Rings of quadrilaterals, made by hand, that shrink by 4 towards the corner."""
    import ngsolve as ng
    from netgen import meshing

    mesh = meshing.Mesh(dim=2)
    inside, edge = mesh.AddRegion("inside", dim=2), mesh.AddRegion("edge", dim=1)
    outline = np.array([(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)], float)

    def point(x, y):
        return mesh.Add(meshing.MeshPoint(meshing.Pnt(x, y, 0)))

    rings = [[point(*at) for at in outline / 4**layer] for layer in range(layers + 1)]
    corner = point(0, 0)
    for outer, inner in itertools.pairwise(rings):
        for i in range(len(outline) - 1):
            mesh.Add(meshing.Element2D(inside, [inner[i], outer[i], outer[i + 1], inner[i + 1]]))
    for i in range(0, len(outline) - 1, 2):
        mesh.Add(meshing.Element2D(inside, [corner, *rings[-1][i : i + 3]]))
    around = [corner, *(ring[0] for ring in rings[:0:-1]), *rings[0], *(r[-1] for r in rings[1:])]
    for ends in itertools.pairwise([*around, corner]):
        mesh.Add(meshing.Element1D(list(ends), index=edge))
    return ng.Mesh(mesh)


def ngsolve_on_l_shape(k, layers, order):
    return _by_ngsolve(graded_l_shape(layers), order, 1, None, k)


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
        # A factorisation is slower there. Lanczos finds both of a pair only at a tight tolerance.
        found = scipy.sparse.linalg.eigsh(matrix.tocsr(), k, which="SA", ncv=40)[0]
        return np.sort(found)[:k]
    factors = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return _lowest(matrix, None, factors.solve, 0.0, k, 1e-4)
