"""Single functions with their errors, and formulas in them that are fitted when first needed."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from paulitrain._checks import TINY
from paulitrain._runtime import cached, serial_blas
from paulitrain.functions import line_calculus
from paulitrain.functions.box_formulas import compose_on_box, compose_on_many_axes
from paulitrain.functions.fourier import transformed
from paulitrain.functions.interface import Functions
from paulitrain.functions.line import LineFunction
from paulitrain.functions.products import ProductFunctions
from paulitrain.functions.tucker import MAX_PRODUCT_AXES, TuckerFunctions
from paulitrain.grid.expression import Expression, Operand, Operation
from paulitrain.problems.coefficients import Box
from paulitrain.results.convergence import has_whole_spectrum, is_resolved

# A formula is tried at this many random points at once, so that a wrong one fails where it stands.
_TRIED_POINTS = 64
# Past this many operations, a formula's operands are fitted first. That bounds the cost of a loop.
_MAX_OPERATIONS = 24
# A Fourier transform is made as accurate as its function, within these bounds.
_TRANSFORM_TOLS = 1e-11, 1e-6


class Approximation(NamedTuple):
    """One function, and how good it is."""

    function: Functions
    error: float  # a root mean square, over that of the function
    converged: bool
    # Whether it solves a stencil, so that its grid is the default wherever it is passed.
    fixes_grid: bool
    # Whether its coordinates are wave numbers, as plots then say.
    is_transform: bool = False

    def followed_by(self, function: Functions, absolute_error: float) -> "Approximation":
        error = absolute_error and absolute_error / (function.root_mean_square() + TINY)
        # Such an error is measured against a size that may itself be nothing but error.
        return self._replace(function=function, error=error if error < 1 else math.inf)

    def scaled(self, factor: complex) -> "Approximation":
        orders = [0] * len(self.function.grids)
        return self._replace(function=self.function.standalone(0, orders, factor))

    def derivative(self, orders: Sequence[int]) -> "Approximation":
        function, error = self.function, self.absolute_error
        with serial_blas():
            for axis in np.repeat(np.arange(len(orders)), orders).tolist():
                function, error = function.derivative(axis, error)
            return self.followed_by(function, error)

    def section(self, fixed: dict[int, float]) -> "Approximation":
        with serial_blas():
            found = self.function.section(fixed)
            function = ProductFunctions.of(found) if isinstance(found, LineFunction) else found
            # The error is as large here as elsewhere, and larger where the function or its highest
            # terms are.
            local_error = self.error * function.root_mean_square()
            share = (
                self.function.error_share(fixed)
                if isinstance(self.function, TuckerFunctions)
                else 1
            )
            return self.followed_by(function, max(self.absolute_error * max(share, 1), local_error))

    def fourier(self) -> "Approximation":
        with serial_blas():
            found = transformed(self.function, float(np.clip(self.error, *_TRANSFORM_TOLS)))
        converged = has_whole_spectrum(found.tail) and self.converged
        error = self.error + found.error
        return Approximation(found.function, error, converged, False, not self.is_transform)

    @property
    def absolute_error(self) -> float:
        size = self.function.root_mean_square()
        return self.error * size if size else 0.0


def _composed(
    expression: Expression, operands: Sequence[Functions]
) -> tuple[Functions, float, float]:
    """Return the expression's function, the error that it inherits, and that of its fit."""
    count = len(operands[0].grids)
    if count == 1:
        lines = [cast(ProductFunctions, u).factors[0][0] for u in operands]
        function, inherited, misfit = line_calculus.compose(expression, lines)
        return ProductFunctions.of(function), inherited, misfit
    if not np.isfinite(operands[0].domain).all() and expression.limit([0.0] * len(operands)):
        raise ValueError(
            "this formula does not die away towards infinity, which on several axes it must; "
            "subtract its limit, or solve on a finite box"
        )
    ends = np.array([[grid.interval for grid in u.grids] for u in operands])
    box = tuple(
        zip(ends[..., 0].min(axis=0).tolist(), ends[..., 1].max(axis=0).tolist(), strict=True)
    )
    general: Any = [u.on_box(box) if isinstance(u, ProductFunctions) else u for u in operands]
    return (compose_on_box if count <= MAX_PRODUCT_AXES else compose_on_many_axes)(
        expression, general
    )


def _renumbered(node: Any, places: Sequence[int]) -> Any:
    if isinstance(node, Operation):
        return Operation(node.function, [_renumbered(child, places) for child in node.arguments])
    return Operand(places[node.place]) if isinstance(node, Operand) else node


def _count_operations(node: Any) -> int:
    return 1 + sum(map(_count_operations, node.arguments)) if isinstance(node, Operation) else 0


class Formula:
    """A pointwise function of some approximations, which share a domain."""

    def __init__(
        self, function: Any, arguments: Sequence["Formula | Approximation | complex"]
    ) -> None:
        formulas = [argument for argument in arguments if isinstance(argument, Formula)]
        if sum(_count_operations(formula.root) for formula in formulas) >= _MAX_OPERATIONS:
            arguments = [a.fitted if isinstance(a, Formula) else a for a in arguments]
        self.operands: list[Approximation] = []
        nodes = []
        for argument in arguments:
            if isinstance(argument, Formula):
                nodes.append(_renumbered(argument.root, list(map(self._place, argument.operands))))
            elif isinstance(argument, Approximation):
                nodes.append(Operand(self._place(argument)))
            else:
                nodes.append(argument)
        self.root: Operation = Operation(function, nodes)
        self._expression = Expression(self.root, [operand.error for operand in self.operands])
        self._check()

    def _place(self, operand: Approximation) -> int:
        for place, known in enumerate(self.operands):
            if known is operand:
                return place
        self.operands.append(operand)
        return len(self.operands) - 1

    def _check(self) -> None:
        functions = [operand.function for operand in self.operands]
        domain, rng = functions[0].domain, np.random.default_rng(0)
        for other in (u.domain for u in functions if u.domain != domain):
            raise ValueError(
                f"these functions are on different domains, {_shown(domain)} and {_shown(other)}; "
                "solve both on one, or combine their values in a plain function"
            )
        if any(getattr(u, "holes", ()) for u in functions):
            return
        # All are known where their grids overlap.
        ends = np.array([[grid.interval for grid in u.grids] for u in functions])
        lows, highs = ends[..., 0].max(axis=0), ends[..., 1].min(axis=0)
        x = list(rng.uniform(lows, highs, (_TRIED_POINTS, len(domain))).T)
        values = [u.at(0, [0] * len(x), x) for u in functions]
        # An infinity may still become finite, as in 1 / (1 + exp(u)).
        is_undefined = np.isnan(self._expression.unchecked(values))
        self._expression.checked(values, [u.root_mean_square() for u in functions], x, is_undefined)

    @cached
    def fitted(self) -> Approximation:
        with serial_blas():
            function, inherited, misfit = _composed(
                self._expression, [u.function for u in self.operands]
            )
            converged = is_resolved(misfit, inherited, function.root_mean_square())
            converged &= all(operand.converged for operand in self.operands)
            fixes_grid = any(
                u.fixes_grid and u.function.grids == function.grids for u in self.operands
            )
            is_transform = self.operands[0].is_transform
            approximation = Approximation(function, 0.0, converged, fixes_grid, is_transform)
            return approximation.followed_by(function, inherited + misfit)


def _shown(domain: Box) -> str:
    return str(domain[0] if len(domain) == 1 else list(domain))
