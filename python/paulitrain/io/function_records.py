"""The part of the schema that holds a GridFunction."""

import math
from typing import Any

import numpy as np

from paulitrain._checks import Array
from paulitrain.functions.interface import Functions
from paulitrain.functions.line import LineAxis, LineFunction
from paulitrain.functions.many_axes import TrainFunctions
from paulitrain.functions.products import ProductFunctions
from paulitrain.functions.tucker import TuckerFunctions
from paulitrain.grid.grid import MAX_QUBITS, Grid
from paulitrain.grid.pieces import PiecewisePolynomial
from paulitrain.grid.polynomials import TERMS
from paulitrain.io.tucker_records import (
    expect,
    has_shape,
    train_record,
    train_states,
    tucker_record,
    tucker_states,
)
from paulitrain.results.grid_function import (
    GridFunction,
    approximation_of,
    grid_function,
    max_bond_of,
)
from paulitrain.train import chain
from paulitrain.train.base import cores_of
from paulitrain.train.mps import MPS


def pair(numbers: Any) -> tuple[float, float]:
    expect(np.shape(numbers) == (2,), "pairs")
    first, second = numbers
    return float(first), float(second)


def finite_or_none(value: float | None) -> float | None:
    """JSON has no infinity."""
    return value if value is not None and math.isfinite(value) else None


def grid_record(grid: Grid) -> dict[str, Any]:
    return {"interval": grid.interval, "num_qubits": grid.num_qubits, "offsets": grid.offsets}


def grid_from(record: dict[str, Any]) -> Grid:
    n = record["num_qubits"]
    expect(isinstance(n, int) and 1 <= n <= MAX_QUBITS, "qubit counts")
    grid = Grid(pair(record["interval"]), n, pair(record["offsets"]))
    expect(min(grid.offsets) >= 0 and 0 < grid.h < math.inf, "grids")
    return grid


def interval_around(grid: Grid, ends: Any) -> tuple[float, float]:
    """The problem's own, of which the grid's is all or a part."""
    a, b = pair(ends)
    expect(a <= grid.interval[0] and grid.interval[1] <= b, "ends")
    return a, b


def polynomial_from(grid: Grid, starts: Array, coefficients: Array) -> PiecewisePolynomial:
    ascending = starts.ndim == 1 and np.all(np.diff(starts, append=len(grid)) > 0)
    expect(starts.dtype == np.int64 and ascending and starts[0] == 0, "pieces")
    shapes = [(len(starts), TERMS), *[(len(grid), 1)] * (len(starts) == len(grid))]
    expect(coefficients.dtype.char in "dD" and coefficients.shape in shapes, "polynomials")
    return PiecewisePolynomial(grid.num_qubits, starts, coefficients)


def polynomial_record(polynomial: PiecewisePolynomial) -> dict[str, Any]:
    return {"starts": polynomial.starts, "coefficients": polynomial.coefficients}


def _line_record(function: LineFunction) -> dict[str, Any]:
    axis = function.axis
    record = {
        "grid": grid_record(axis.grid),
        "interval": np.array(axis.interval),
        "beyond": function.beyond,
        "w": polynomial_record(axis.w) if axis.w else None,
        "exponents": np.array(axis.exponents, float),
        "at_infinity": np.array([axis.at_infinity]) + 0.0,
    }
    if isinstance(nodal := function.nodal, list):
        return record | {"cores": [core[:, :, 0] for core in nodal]}
    return record | {"polynomial": polynomial_record(nodal)}


def function_record(function: GridFunction) -> dict[str, Any]:
    approximation, max_bond = approximation_of(function), max_bond_of(function)
    record = {
        "type": "GridFunction",
        "error": finite_or_none(function.error),
        "converged": function.converged,
        "fixes_grid": approximation.fixes_grid,
        "max_bond": max_bond if max_bond < chain.UNBOUNDED else None,
    }
    if approximation.is_transform:
        record["is_transform"] = True
    if isinstance(values := approximation.function, ProductFunctions):
        return record | {"lines": list(map(_line_record, values.factors_of(0)))}
    if isinstance(values, TrainFunctions):
        return record | {"train": train_record(values), "factor": np.array([values.factor]) + 0.0}
    assert isinstance(values, TuckerFunctions)
    return record | {"tucker": tucker_record(values)}


def _line_function(record: dict[str, Any]) -> LineFunction:
    grid, beyond = grid_from(record["grid"]), record["beyond"]
    expect(
        has_shape(beyond, 2, kinds="fc") and has_shape(record["at_infinity"], 1, kinds="fc"), "ends"
    )
    axis = LineAxis(
        grid,
        interval_around(grid, record["interval"]),
        w=record["w"] and polynomial_from(grid, **record["w"]),
        exponents=pair(record["exponents"]),
        at_infinity=record["at_infinity"].item(),
    )
    if "polynomial" in record:
        return LineFunction(axis, polynomial_from(grid, **record["polynomial"]), beyond)
    expect(len(record["cores"]) == grid.num_qubits, "cores")
    return LineFunction(axis, cores_of(MPS(record["cores"])), beyond)


def function_from(record: dict[str, Any]) -> GridFunction:
    function: Functions
    if "tucker" in record:
        function = tucker_states(record["tucker"], 1)
    elif "train" in record:
        expect(has_shape(record["factor"], 1, kinds="fc"), "factors")
        function = train_states(record["train"], 1)._replace(factor=record["factor"].item())
    else:
        expect(record["lines"], "axes")
        function = ProductFunctions.of(*map(_line_function, record["lines"]))
    max_bond = chain.UNBOUNDED if record["max_bond"] is None else int(record["max_bond"])
    error = math.inf if record["error"] is None else record["error"]
    expect(max_bond >= 1 and error >= 0, "limits")
    flags = record["fixes_grid"], bool(record.get("is_transform"))
    return grid_function(function, error, record["converged"], max_bond, *flags)
