"""NGSolve, pyamg and split-step FFT on problems with sources and time."""

import numpy as np
import scipy.fft

from elliptic_peers import graded_l_shape


def _poisson_by_ngsolve(mesh, order, source, boundary_values):
    import ngsolve as ng

    ng.SetNumThreads(2)
    with ng.TaskManager():
        space = ng.H1(mesh, order=order, dirichlet=".*")
        u, v = space.TnT()
        # Trapezoids need more points than rectangles.
        energy = ng.grad(u) * ng.grad(v) * ng.dx(bonus_intorder=0 if source else 2)
        stiffness = ng.BilinearForm(energy, symmetric=True).Assemble().mat
        solution = ng.GridFunction(space)
        if source:
            load = ng.LinearForm(source * v * ng.dx).Assemble().vec
        else:
            solution.Set(boundary_values, ng.BND)
            load = -stiffness * solution.vec
        solution.vec.data += stiffness.Inverse(space.FreeDofs(), "sparsecholesky") * load
    return lambda x, y: solution(mesh(x, y)).ravel()


def ngsolve_on_square(cells, order):
    from ngsolve.meshes import MakeStructured2DMesh

    return _poisson_by_ngsolve(MakeStructured2DMesh(True, cells, cells), order, 1, 0)


def ngsolve_on_l_shape(layers, order):
    import ngsolve as ng

    # The angle's cut is laid inside the hole.
    angle = ng.atan2(-ng.x - ng.y, ng.y - ng.x) + 3 * np.pi / 4
    values = (ng.x**2 + ng.y**2) ** (1 / 3) * ng.sin(2 / 3 * angle)
    return _poisson_by_ngsolve(graded_l_shape(layers), order, 0, values)


def pyamg_on_square(cells, extrapolations):
    """u at the middle by the five-point stencil, with so many steps of Richardson's method."""
    import pyamg

    values = []
    for count in cells // 2 ** np.arange(extrapolations + 1):
        matrix = pyamg.gallery.poisson((count - 1,) * 2, format="csr")
        load = np.full(matrix.shape[0], 1 / count**2)
        u = pyamg.ruge_stuben_solver(matrix).solve(load, tol=1e-11, accel="cg", maxiter=12)
        values.append(u[len(u) // 2])
    for step in range(1, extrapolations + 1):
        values = np.array(values[:-1]) - np.diff(values) / (4**step - 1)
    return values[0]


def split_step(q, u0, half_width, time, size, steps):
    """Strang's splitting for i u_t = -Laplace u + q u on a square. Returns the nodes and u."""
    x = np.linspace(-half_width, half_width, size, endpoint=False)
    k, dt = 2 * np.pi * scipy.fft.fftfreq(size, x[1] - x[0]), time / steps
    kinetic, half = (
        np.exp(-1j * dt * np.add.outer(k * k, k * k)),
        np.exp(-0.5j * dt * q(x[:, None], x)),
    )
    u, whole = u0(x[:, None], x) * half, half * half
    for _ in range(steps):
        u = scipy.fft.fft2(u, overwrite_x=True)
        u *= kinetic
        u = scipy.fft.ifft2(u, overwrite_x=True)
        u *= whole
    return x, u / half


def _fft_grid(box, shape):
    x = [np.linspace(a, b, n, endpoint=False) for (a, b), n in zip(box, shape, strict=True)]
    k = [2 * np.pi * scipy.fft.fftfreq(len(t), t[1] - t[0]) for t in x]
    return np.ix_(*x), sum(t * t for t in np.ix_(*k))


def strang(p, q, pulse, u0, box, time, shape, steps):
    """Split-step FFT for i u_t = -p Laplace u + (q + x pulse(t)) u. Returns the nodes and u."""
    (x, squares), dt = _fft_grid(box, shape), time / steps
    kinetic, half = np.exp(-1j * dt * p * squares), np.exp(-0.5j * dt * q(*x))
    forward, back = (
        (scipy.fft.fft, scipy.fft.ifft) if len(box) == 1 else (scipy.fft.fft2, scipy.fft.ifft2)
    )
    u, whole = u0(*x) * half, half * half
    workers = 2 if u.size >= 1 << 14 else 1
    for step in range(1, steps + 1):
        u = forward(u, overwrite_x=True, workers=workers)
        u *= kinetic
        u = back(u, overwrite_x=True, workers=workers)
        u *= whole
        if pulse:  # it is zero at both ends
            u *= np.exp(-1j * dt * pulse(step * dt) * x[0])
    return x, u / half
