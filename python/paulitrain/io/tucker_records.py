"""The part of the schema that holds the eigenfunctions of an EllipticProblem."""

import math
from typing import Any, cast

import numpy as np

from paulitrain._checks import Array
from paulitrain.cubature.gauss import MAX_QUBITS
from paulitrain.functions.box_axis import TuckerAxis
from paulitrain.functions.many_axes import TrainFunctions
from paulitrain.functions.tucker import TuckerFunctions
from paulitrain.grid.polynomials import TERMS
from paulitrain.problems.boundaries import Bloch, End, Robin, parse_boundary
from paulitrain.problems.box import Line
from paulitrain.train.sampling import SharedTrain
from paulitrain.train.tucker import Factors


def expect(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"its {what} are inconsistent")


def has_shape(array: Array, *shape: int, kinds: str = "f") -> bool:
    """`kinds` are the letters of `dtype.kind` that it may have."""
    return array.shape == shape and array.dtype.kind in kinds


def _end_record(end: End) -> Any:
    if isinstance(end, Robin):
        return {"alpha": end.alpha, "beta": end.beta}
    return {"phase": end.phase} if isinstance(end, Bloch) else end


def _end(record: Any) -> End:
    if isinstance(record, str):
        return record
    return Bloch(record["phase"]) if "phase" in record else Robin(record["alpha"], record["beta"])


def _axis_record(axis: TuckerAxis) -> dict[str, Any]:
    return {
        "interval": axis.line.grid.interval,
        "num_qubits": axis.line.grid.num_qubits,
        "ends": list(map(_end_record, axis.line.ends)),
        "ghosts": axis.ghosts,
        "starts": axis.factors.starts,
        "series": axis.factors.series,
        "counts": axis.counts,
        "exact_counts": axis.exact_counts,
        **({} if axis.beyond is None else {"beyond": axis.beyond}),
    }


def tucker_record(states: TuckerFunctions) -> dict[str, Any]:
    return {
        "axes": list(map(_axis_record, states.axes)),
        "cores": states.cores,
        "w": states.w,
        "is_w_rough": states.is_w_rough,
        "points": states.points.tolist(),
        "holes": states.holes,
    }


def train_record(states: TrainFunctions) -> dict[str, Any]:
    return {
        "axes": list(map(_axis_record, states.axes)),
        "cores": states.shared.cores,
        "is_turned": states.shared.is_turned,
        "w": states.w,
        "tols": states.tols,
        "max_bond": states.max_bond,
    }


def _axis(record: dict[str, Any]) -> TuckerAxis:
    n, starts, series = record["num_qubits"], record["starts"], record["series"]
    expect(isinstance(n, int) and 1 <= n <= MAX_QUBITS, "qubit counts")
    ascending = starts.ndim == 1 and np.all(np.diff(starts, append=1 << n) > 0)
    expect(starts.dtype == np.int64 and ascending and starts[0] == 0, "pieces")
    expect(has_shape(series, len(starts), TERMS, series.shape[-1], kinds="fc"), "polynomials")
    counts = record["counts"], record["exact_counts"]
    for numbers in counts:
        expect(has_shape(numbers, len(starts), kinds="i"), "counts")
        expect(0 < numbers.min() <= numbers.max() < 2 * TERMS, "counts")
    (a, b), (left, right) = map(float, record["interval"]), map(float, record["ghosts"])
    expect(0 < b - a < math.inf, "ends")
    ends = parse_boundary(list(map(_end, record["ends"])))
    line = Line.of((a, b), n, cast(tuple[End, End], ends))
    beyond = record.get("beyond")
    expect(beyond is None or beyond.shape == (2, series.shape[2]), "ends")
    return TuckerAxis(line, Factors(n, starts, series), (left, right), *counts, beyond)


def tucker_states(record: dict[str, Any], count: int) -> TuckerFunctions:
    axes, cores, w = list(map(_axis, record["axes"])), record["cores"], record["w"]
    expect(cores.shape == (count, *(axis.factors.series.shape[2] for axis in axes)), "cores")
    lengths = [1] * len(axes) if w is None else w.shape
    expect(
        all(n in (1, axis.counts.sum()) for n, axis in zip(lengths, axes, strict=True)), "weights"
    )
    points = np.reshape(record["points"], (-1, len(axes)))
    holes = tuple(tuple((a, b) for a, b in hole) for hole in record["holes"])
    expect(all(len(item) == len(axes) for item in (*record["points"], *holes)), "points or holes")
    return TuckerFunctions(axes, cores, w, record["is_w_rough"], points, holes)


def train_states(record: dict[str, Any], count: int) -> TrainFunctions:
    axes, cores, tols = list(map(_axis, record["axes"])), record["cores"], record["tols"]
    w = record["w"]
    train, bonds = SharedTrain(cores, bool(record["is_turned"])), [count, *map(len, cores[1:]), 1]
    sizes = train.ordered(axis.factors.series.shape[2] for axis in axes)
    shapes = list(zip(bonds, sizes, bonds[1:], strict=False))
    expect(len(cores) == len(axes) and [core.shape for core in cores] == shapes, "cores")
    expect(has_shape(tols, count) and (w is None or w > 0) and record["max_bond"] >= 1, "limits")
    return TrainFunctions(axes, train, w, tols, int(record["max_bond"]))
