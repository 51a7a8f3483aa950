"""The EllipticProblem class."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from paulitrain._checks import Array, as_numbers, check_finite, check_int, is_scalar
from paulitrain.cubature.gauss import MAX_QUBITS
from paulitrain.decomposition.stencil import Stencil
from paulitrain.grid.grid import Grid
from paulitrain.problems.boundaries import Condition, joins_ends, parse_boundary
from paulitrain.problems.box import BoxDefinition, BoxGrid
from paulitrain.problems.box_operator import operator_of
from paulitrain.problems.box_terms import Matrix, cross_terms
from paulitrain.problems.coefficients import (
    Box,
    Coefficient,
    Sign,
    check_number_or_function,
    check_together,
)
from paulitrain.problems.discrete import no_stencil_for
from paulitrain.problems.sides import Side, check_no_data, side_of
from paulitrain.problems.time_dependent import check_is_static, split_at_zero

# From a name, what the user gave and a sign, to a real coefficient on the box.
_Reader: TypeAlias = Callable[[str, Any, Sign], Coefficient]

# Whether holes cover the box is checked on up to this many cells between their edges.
_MAX_HOLE_CELLS = 1 << 22


def _pairs(name: str, given: Any, count: int | None) -> Array:
    pairs = as_numbers(name, given)
    if pairs.dtype.kind == "c" or pairs.shape != (count or len(np.atleast_1d(pairs)), 2):
        axes = f"each of the {count} axes" if count else "each axis"
        raise ValueError(f"{name} is {given!r}; it must have a pair (a, b) for {axes}")
    return pairs.astype(float)


def _parse_box(box: Any) -> Box:
    pairs = _pairs("box", box, None)
    if len(pairs) < 2:
        raise ValueError(f"box is {box!r}; it needs two axes or more. For one, use SturmLiouville")
    if not all(a < b and math.isfinite(b - a) for a, b in pairs.tolist()):
        raise ValueError(
            f"box is {box!r}; each pair must be finite, with a < b. Cut an infinite axis where "
            "the states you want have decayed"
        )
    return tuple(map(tuple, pairs.tolist()))


def _parse_boundaries(boundary: Any, count: int) -> tuple[tuple[Condition, Condition], ...]:
    if not isinstance(boundary, list | tuple):
        return (parse_boundary(boundary),) * count
    if len(boundary) != count:
        raise ValueError(
            f"boundary has {len(boundary)} items; give one condition for all sides, or a list with "
            f"one for each of the {count} axes, which may be a (left, right) pair"
        )
    is_flat = not any(isinstance(item, list | tuple) for item in boundary)
    # On one axis such a tuple is its two ends.
    if isinstance(boundary, tuple) and count == 2 and is_flat and boundary[0] != boundary[1]:
        raise ValueError(
            f"boundary is {boundary!r}, which could mean two axes or two ends; give a list with an "
            "item for each axis"
        )
    return tuple(map(parse_boundary, boundary))


def _parse_sides(boundary: Any, box: Box, p: Sequence[Coefficient]) -> dict[tuple[int, int], Side]:
    sides = {}
    for axis, conditions in enumerate(_parse_boundaries(boundary, len(box))):
        for index in (0, 1):
            side = side_of(conditions, box, axis, index)
            if h := side.transfer:
                # On a grid, its term has the p between the side and the outermost nodes too.
                axes = tuple(sorted({*h.axes, *p[axis].axes} - {axis}))
                side = side._replace(transfer=h.derived(h.anywhere, axes))
            sides[axis, index] = side
    return sides


def _parse_points(points: Any, box: Box) -> Array:
    rows = as_numbers("points", points)
    rows = rows.reshape(-1, len(box)) if rows.size == 0 or rows.shape == (len(box),) else rows
    if rows.dtype.kind == "c" or rows.shape[1:] != (len(box),):
        raise ValueError(f"points is {points!r}; each must have {len(box)} real coordinates")
    check_finite("points", rows)
    low, high = np.transpose(box)
    for point in rows[np.any((rows < low) | (rows > high), axis=1)][:1]:
        raise ValueError(
            f"points has {tuple(point.tolist())}, which is outside the box {list(box)}"
        )
    return rows.astype(float)


def _cover(holes: Sequence[Box], box: Box) -> bool:
    edges = [np.unique([ends, *(hole[axis] for hole in holes)]) for axis, ends in enumerate(box)]
    if math.prod(map(len, edges)) > _MAX_HOLE_CELLS:
        return box in holes
    is_free = np.ones([len(x) - 1 for x in edges], bool)
    for hole in holes:
        cells = (slice(*np.searchsorted(x, ends)) for x, ends in zip(edges, hole, strict=True))
        is_free[tuple(cells)] = False
    return not is_free.any()


def _parse_holes(holes: Any, box: Box) -> tuple[Box, ...]:
    given = as_numbers("holes", holes)
    found = []
    for hole in [given] if given.shape == (len(box), 2) else np.atleast_1d(given):
        pairs = _pairs("each of holes", hole.tolist(), len(box))
        (low, high), (start, stop) = pairs.T, np.transpose(box)
        if not np.all((low <= high) & (low <= stop) & (start <= high)):
            raise ValueError(
                f"holes has {pairs.tolist()}; each must be a pair (a, b) with a <= b for each "
                f"axis, and meet the box {list(box)}"
            )
        found.append(tuple(map(tuple, pairs.clip(start[:, None], stop[:, None]).tolist())))
    if found and _cover(found, box):
        raise ValueError("holes cover the whole box, so nothing is left to solve on")
    return tuple(found)


def _is_one_for_each_axis(p: Any, count: int) -> bool:
    """Whether p has an item for each axis. A nested list may instead be an array of samples."""
    if not isinstance(p, list):
        return isinstance(p, tuple)
    return any(is_scalar(item) or callable(item) or np.ndim(item) == count for item in p)


def _number_or_function(name: str, given: Any, real: _Reader, sign: Sign = Sign.ANY) -> Coefficient:
    check_number_or_function(name, given)
    return real(name, given, sign)


def _parse_matrix(p: Any, count: int, real: _Reader) -> tuple[tuple[Coefficient, ...], Matrix]:
    if len(p) != count or any(not isinstance(row, tuple) or len(row) != count for row in p):
        raise ValueError(f"as a matrix, p must be {count} tuples of {count} entries each")

    def entry(row: int, column: int) -> Coefficient:
        sign = Sign.POSITIVE if row == column else Sign.ANY
        return _number_or_function(f"p[{row}][{column}]", p[row][column], real, sign)

    mixed = {}
    for row, column in itertools.combinations(range(count), 2):
        upper, lower = entry(row, column), entry(column, row)
        if not upper.agrees_with(lower):
            raise ValueError(f"p must be symmetric, but {upper.name} and {lower.name} differ")
        if upper.constant != 0:
            mixed[row, column] = mixed[column, row] = upper
    return tuple(entry(axis, axis) for axis in range(count)), mixed


def _parse_p(p: Any, count: int, real: _Reader) -> tuple[tuple[Coefficient, ...], Matrix]:
    """Return its diagonal, and the entries off that."""
    if isinstance(p, tuple) and any(isinstance(row, tuple) and np.ndim(row[0]) == 0 for row in p):
        return _parse_matrix(p, count, real)
    if not _is_one_for_each_axis(p, count):
        if isinstance(p, list) and list(np.shape(p)) == [count, count]:
            raise ValueError(
                "p looks like a tensor; give a matrix as nested tuples, or samples as an array"
            )
        return (real("p", p, Sign.POSITIVE),) * count, {}
    if len(p) != count:
        raise ValueError(f"p has {len(p)} items; give one for each of the {count} axes")
    return tuple(real(f"p[{i}]", p[i], Sign.POSITIVE) for i in range(count)), {}


def _parse_vector(name: str, given: Any, count: int, real: _Reader) -> dict[int, Coefficient]:
    """Return the components that are not zero."""
    if given is None:
        return {}
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != count:
        raise ValueError(f"{name} must have a number or a function for each of the {count} axes")
    parts = [_number_or_function(f"{name}[{axis}]", f, real) for axis, f in enumerate(given)]
    return {axis: part for axis, part in enumerate(parts) if part.constant != 0}


def _check_joined_sides(definition: BoxDefinition) -> None:
    """A jump of A along two joined sides is a sheet of flux there, which nobody means."""
    for axis, (ends, span) in enumerate(zip(definition.boundary, definition.box, strict=True)):
        for along, part in definition.cross.vector_potential.items():
            if joins_ends(ends[0]) and along != axis and not part.is_same_at(axis, *span):
                raise ValueError(
                    f"{part.name} differs between the joined sides of axis {axis}, so the field "
                    "would have a sheet of opposite flux there. Choose a gauge that is periodic "
                    "along that axis; a torus with a net flux has none"
                )


def _check_has_stencil(definition: BoxDefinition) -> None:
    if name := definition.extra_term:
        raise no_stencil_for(name)


class EllipticProblem:
    """The eigenproblem ``-div(p grad u) + q u = lambda w u`` on a box with two axes or more.

    Pass it to `solve`, which takes up to 32 axes, or on up to three to `steady_state`, `diffuse` or
    `evolve`. A coefficient that is a callable takes a coordinate for each axis, as arrays that
    broadcast or as numbers. One that is an array holds the values at the nodes of `grid`, indexed
    (x, y, ...), and so fixes the qubit counts.

    Parameters
    ----------
    p : number, callable or array, or a tuple with one for each axis, default 1
        The diffusivity. It is positive inside the box, and may vanish on a side. Nested tuples of
        numbers and functions are a symmetric, positive definite matrix.
    q : number, callable, array or TimeDependent, default 0
        The potential. For `solve` it must be real, unless there is a drift.
    w : number, callable or array, default 1
        The weight, which must not be negative.
    box : sequence of (float, float)
        A finite interval for each axis. The first axis has the highest bits of a grid index.
    boundary : str, condition or list, default "dirichlet"
        One condition for all sides, or a list with a `SturmLiouville` boundary for each axis.
    points : sequence of tuples, optional
        The coordinates of places where a coefficient is singular or has a narrow feature, such as
        nuclei. The default is none.
    holes : sequence of boxes, optional
        Boxes that are cut out, with u = 0 on them. Each has the form of `box`, and one of no width
        is a slit. The default is none.
    vector_potential : tuple of numbers or callables, optional
        A real A, with a component for each of up to three axes. The operator is then
        ``(-i grad - A) . p (-i grad - A) + q``. Like a matrix p, it takes no qubit count.
    drift : tuple of numbers or callables, optional
        A real b, with a component for each of up to three axes, which adds ``div(b u)`` and so
        carries u along at the velocity b / w. A `Flux` or `Convection` then states all that crosses
        its side, and "neumann" lets the drift through. It takes no qubit count.

    Examples
    --------
    >>> from paulitrain import solve
    >>> well = EllipticProblem(q=lambda x, y: 5 * (x * x + y * y) + 8 * x * y, box=[(-6, 6)] * 2)
    >>> solve(well, k=3).values.round(9)
    array([4., 6., 8.])
    """

    def __init__(
        self,
        *,
        p: Any = 1.0,
        q: Any = 0.0,
        w: Any = 1.0,
        box: ArrayLike,
        boundary: Condition | Sequence[Condition | Sequence[Condition]] = "dirichlet",
        points: ArrayLike = (),
        holes: ArrayLike = (),
        vector_potential: Sequence[Any] | None = None,
        drift: Sequence[Any] | None = None,
    ) -> None:
        sides = _parse_box(box)
        count, cut_out = len(sides), _parse_holes(holes, sides)

        def real(name: str, given: Any, sign: Sign) -> Coefficient:
            return Coefficient(name, given, sides, cut_out, sign=sign, may_be_complex=False)

        diffusivities, mixed = _parse_p(p, count, real)
        potential = _parse_vector("vector_potential", vector_potential, count, real)
        q, timed_q = split_at_zero("q", q, count)
        stated = _parse_sides(boundary, sides, diffusivities)
        self._definition = definition = BoxDefinition(
            diffusivities,
            Coefficient("q", q, sides, cut_out),
            real("w", w, Sign.NONNEGATIVE),
            sides,
            tuple((stated[axis, 0].end, stated[axis, 1].end) for axis in range(count)),
            _parse_points(points, sides),
            cut_out,
            sides=stated,
            cross=cross_terms(diffusivities, mixed, potential, sides),
            drift=_parse_vector("drift", drift, count, real),
            timed_q=timed_q,
        )
        check_together(definition.fields, definition.w)
        _check_joined_sides(definition)
        if any(field.num_qubits for field in (*diffusivities, *definition.fields)):
            _check_has_stencil(definition)

    @property
    def box(self) -> Box:
        """The interval (a, b) of each axis."""
        return self._definition.box

    @property
    def boundary(self) -> tuple[tuple[Condition, Condition], ...]:
        """For each axis, the conditions at its two ends, as a (left, right) pair."""
        sides = self._definition.sides
        return tuple((sides[a, 0].stated, sides[a, 1].stated) for a in range(len(self.box)))

    def grid(self, num_qubits: int | Sequence[int]) -> tuple[Grid, ...]:
        """Return the evenly spaced nodes of each axis. No node lies on a side.

        Parameters
        ----------
        num_qubits : int, or one for each axis
            From 1 to 50. An axis has ``2**num_qubits`` nodes.

        Returns
        -------
        tuple of Grid
            One for each axis.
        """
        counts = qubit_counts(self._definition, num_qubits)
        return tuple(line.grid for line in BoxGrid(self._definition, counts).lines)

    def discretize(self, num_qubits: int | Sequence[int]) -> Stencil:
        """Return the stencil whose eigenvalues `solve` finds on this many qubits.

        It has five points on two axes and seven on three, with p midway between nodes. Its
        eigenvectors are ``sqrt(w) * u``. `decompose` transforms the kinetic and potential parts
        apart, so q keeps its digits beside ``p / h**2``. A node in a hole keeps only its kinetic
        diagonal entry, which is then an extra eigenvalue, far above the low ones.

        Parameters
        ----------
        num_qubits : int, or one for each axis
            From 1 to 50. The matrix has a row for each node of the product of the axes' grids.

        Returns
        -------
        Stencil
            The operator, for `decompose` or `coefficient`. On a large grid, give `decompose` a tol.

        Examples
        --------
        >>> from paulitrain import decompose
        >>> dict(decompose(EllipticProblem(box=[(0, 3), (0, 3)]).discretize(1)))
        {'II': 4.0, 'IX': -1.0, 'XI': -1.0}
        """
        check_is_static("discretize", {"q": self._definition.timed_q})
        check_no_data("discretize", self._definition.sides.values())
        return operator_of(on_box_grid(self._definition, num_qubits))

    def __repr__(self) -> str:
        holes = len(self._definition.holes)
        cut_out = f", {holes} hole{'s' * (holes > 1)}" if holes else ""
        return f"<EllipticProblem on {list(self.box)}{cut_out}>"


def box_definition_of(problem: EllipticProblem) -> BoxDefinition:
    return problem._definition


def qubit_counts(definition: BoxDefinition, num_qubits: Any) -> tuple[int, ...]:
    count = len(definition.box)
    counts = list(num_qubits) if np.iterable(num_qubits) else [num_qubits] * count
    if len(counts) != count:
        raise ValueError(f"num_qubits has {len(counts)} items for {count} axes")
    return tuple(check_int("num_qubits", n, 1, MAX_QUBITS) for n in counts)


def on_box_grid(definition: BoxDefinition, num_qubits: Any) -> BoxGrid:
    counts = qubit_counts(definition, num_qubits)
    _check_has_stencil(definition)
    for coefficient in definition.fields:
        coefficient.check_qubits(counts)
    return BoxGrid(definition, counts)
