"""Problems on a box, written out from their definition as sparse matrices, and closed forms."""

import itertools

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.special

import paulitrain as pt


def _nodes(interval, n, ends):
    left, right = (1.0 if end == "dirichlet" else 0.5 for end in ends)
    h = (interval[1] - interval[0]) / (2**n - 1 + left + right)
    return interval[0] + h * (left + np.arange(2**n)), h


def _on(f, axes):
    values = f(*np.meshgrid(*axes, indexing="ij")) if callable(f) else f
    return np.broadcast_to(values, [len(x) for x in axes])


def _p_on_faces(p, axes, axis, interval, h):
    """With that axis first: between the nodes, half a spacing beyond them, and on the two sides."""
    if not callable(p):
        own = np.moveaxis(_on(p, axes), axis, 0)
        return 2 / (1 / own[1:] + 1 / own[:-1]), own[[0, -1]], own[[0, -1]]
    x = axes[axis]
    beyond = np.clip([x[0] - h / 2, x[-1] + h / 2], *interval)
    places = x[:-1] + h / 2, beyond, np.array(interval, float)
    return [np.moveaxis(_on(p, [*axes[:axis], own, *axes[axis + 1 :]]), axis, 0) for own in places]


def stencil(counts, box, p=1.0, q=0.0, w=1.0, boundary="dirichlet", holes=(), points=()):
    """The stiffness, the masses, and which nodes lie outside the holes."""
    ends = boundary if isinstance(boundary, list) else [boundary] * len(box)
    ends = [end if isinstance(end, tuple) else (end, end) for end in ends]
    axes, spacings = zip(*map(_nodes, box, counts, ends), strict=True)
    numbers = np.arange(2 ** sum(counts)).reshape([len(x) for x in axes])
    entries = [(numbers, numbers, _on(q, axes))]

    def join(a, b, stiffness, turn=1.0):
        """Adds stiffness * abs(turn * u[b] - u[a])**2."""
        entries.extend([(a, a, stiffness), (b, b, stiffness)])
        entries.extend([(a, b, -turn * stiffness), (b, a, -np.conj(turn) * stiffness)])

    for axis, h in enumerate(spacings):
        own = p[axis] if isinstance(p, tuple) else p
        inner, beyond, sides = _p_on_faces(own, axes, axis, box[axis], h)
        line, end = np.moveaxis(numbers, axis, 0), ends[axis][0]
        join(line[:-1], line[1:], inner / h**2)
        if end == "periodic" or isinstance(end, pt.Bloch):
            turn = 1.0 if end == "periodic" else np.exp(1j * end.phase)
            join(line[-1], line[0], 2 / (1 / sides).sum(axis=0) / h**2, turn)
        for side, end in enumerate(ends[axis]):
            if end == "dirichlet":
                entries.append((line[-side], line[-side], beyond[side] / h**2))
            elif isinstance(end, pt.Robin):
                compliance = h / 2 / sides[side] + (2 * side - 1) * end.beta / end.alpha
                entries.append((line[-side], line[-side], 1 / compliance / h))
    rows, columns, values = (np.concatenate([np.ravel(e[i]) for e in entries]) for i in range(3))
    is_free = np.ones(numbers.shape, bool)
    for hole in holes:
        is_free[np.ix_(*((a <= x) & (x <= b) for x, (a, b) in zip(axes, hole, strict=True)))] = 0
    return scipy.sparse.csc_array((values, (rows, columns))), _on(w, axes).ravel(), is_free.ravel()


def stencil_levels(counts, k, shift=None, **definition):
    """Values and unit vectors. A large grid needs a shift below them."""
    stiffness, masses, is_free = stencil(counts, **definition)
    stiffness, mass = stiffness[is_free][:, is_free], scipy.sparse.diags(masses[is_free]).tocsc()
    if shift is None:
        values, vectors = scipy.linalg.eigh(stiffness.toarray(), mass.toarray())
    else:
        start = np.random.default_rng(0).standard_normal(mass.shape[0])
        values, vectors = scipy.sparse.linalg.eigsh(stiffness, k + 3, mass, shift, v0=start)
    order = np.argsort(values)[:k]
    whole = np.zeros((k, len(masses)), vectors.dtype)
    whole[:, is_free] = vectors.T[order]
    return values[order], whole / np.linalg.norm(whole, axis=1, keepdims=True)


def lowest_sums(k, *levels):
    return np.sort([sum(one) for one in itertools.product(*levels)])[:k]


def oscillator(rng, count):
    """A quadratic well in rotated axes, and its levels, in random units and off the centre."""
    rotation = np.linalg.qr(rng.standard_normal((count, count)))[0]
    frequencies, centre = rng.uniform(1, 2, count), rng.uniform(-1, 1, count)
    length, energy = 10.0 ** rng.uniform(-9, 3), 10.0 ** rng.uniform(-20, 6)

    def q(*x):
        moved = [t / length - c for t, c in zip(x, centre, strict=True)]
        rows = frequencies[:, None] * rotation
        return energy * sum(
            sum(a * t for a, t in zip(row, moved, strict=True)) ** 2 for row in rows
        )

    definition = {"p": energy * length**2, "q": q, "box": [(-9 * length, 9 * length)] * count}
    return definition, energy * lowest_sums(8, *np.outer(frequencies, np.arange(1, 17, 2)))


def round_well(depth, radius=1.0, outer_p=1.0):
    """The lowest level in the plane, with q = depth and that p outside a circle."""

    def mismatch(value):
        inside, outside = np.sqrt(value), np.sqrt((depth - value) / outer_p)
        flux = inside * scipy.special.j1(inside * radius) / scipy.special.j0(inside * radius)
        decay = scipy.special.k1e(outside * radius) / scipy.special.k0e(outside * radius)
        return flux - outer_p * outside * decay

    highest = min(depth, (2.4048 / radius) ** 2) * (1 - 1e-12)
    return scipy.optimize.brentq(mismatch, 1e-9, highest, xtol=1e-15)


def plane_waves(harmonics, phases, k, reach=10):
    """Levels of a q with these Fourier coefficients, on a square of side 2 pi with Bloch's sides."""
    waves = np.array(list(itertools.product(range(-reach, reach + 1), repeat=2)))
    matrix = np.diag(np.sum((waves + np.divide(phases, 2 * np.pi)) ** 2, axis=1))
    for wave, size in harmonics.items():
        is_coupled = np.all(waves[:, None] - waves == wave, axis=2)
        matrix = matrix + size * (is_coupled + is_coupled.T * 1.0)
    return np.linalg.eigvalsh(matrix)[:k]
