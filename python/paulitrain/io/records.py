"""Objects as trees of numbers, strings, lists, dicts and arrays.

This is the schema that docs/files.md describes. Every key is written out here, so that renaming a
field of a class cannot change the format.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from paulitrain import _core
from paulitrain._checks import Array
from paulitrain._levels import Stage
from paulitrain.functions.line import Eigenproblem, LevelDiagram, LineAxis, LineFunction, Nodal
from paulitrain.functions.many_axes import TrainFunctions
from paulitrain.functions.products import ProductFunctions
from paulitrain.functions.tucker import TuckerFunctions
from paulitrain.grid.pieces import PiecewisePolynomial
from paulitrain.io.function_records import (
    finite_or_none,
    function_from,
    function_record,
    grid_from,
    grid_record,
    interval_around,
    pair,
    polynomial_from,
    polynomial_record,
)
from paulitrain.io.tucker_records import (
    expect,
    has_shape,
    train_record,
    train_states,
    tucker_record,
    tucker_states,
)
from paulitrain.pauli.labels import MAX_QUBITS
from paulitrain.pauli.pauli_sum import PauliSum, from_segments, segments_of
from paulitrain.pauli.segment import (
    ANCHOR,
    FIRST_WORD,
    KEY,
    MASK,
    ODD,
    VARYING,
    Segment,
    X,
    copy_bits,
    run_starts,
)
from paulitrain.results.grid_function import GridFunction
from paulitrain.results.spectrum import Spectrum, functions_of, spectrum_of
from paulitrain.train import chain
from paulitrain.train.base import bound_of, cores_of, with_bound
from paulitrain.train.error_bounds import ErrorBound
from paulitrain.train.mpo import MPO
from paulitrain.train.mps import MPS

Record: TypeAlias = dict[str, Any]
Saved: TypeAlias = PauliSum | MPS | MPO | Spectrum


def to_record(obj: Saved) -> Record:
    if isinstance(obj, PauliSum):
        segments = [
            {"blocks": s.blocks, "words": s.words, "values": s.values} for s in segments_of(obj)
        ]
        return {
            "type": "PauliSum",
            "num_qubits": obj.num_qubits,
            "dropped_weight": obj.dropped_weight,
            "segments": segments,
        }
    if isinstance(obj, GridFunction):
        return function_record(obj)
    if isinstance(obj, MPS | MPO):
        bound = bound_of(obj)
        return {
            "type": "MPS" if isinstance(obj, MPS) else "MPO",
            "cores": obj.cores,
            "log2_error": finite_or_none(bound.log2_error),
            "log2_reference": finite_or_none(bound.log2_reference),
            "log2_spectral": finite_or_none(bound.log2_spectral),
        }
    if not isinstance(obj, Spectrum):
        raise TypeError(
            f"obj must be a PauliSum, MPS, MPO, Spectrum or GridFunction, not {type(obj).__name__}"
            "; the order of the arguments is save(path, obj)"
        )
    return _spectrum_record(obj)


def _spectrum_record(spectrum: Spectrum) -> Record:
    functions = functions_of(spectrum)
    axes, scales = [], np.ones(len(spectrum.values))
    if isinstance(functions, ProductFunctions):
        axes, scales = functions.factors, functions.scales
    if isinstance(functions, TrainFunctions):
        # The trains of qubits would be hundreds of times larger, and follow from this.
        states: Record = {"train": train_record(functions)}
    else:
        states = {"states": [to_record(state) for state in spectrum.states]}
    return {
        **({"tucker": tucker_record(functions)} if isinstance(functions, TuckerFunctions) else {}),
        "type": "Spectrum",
        "values": spectrum.values,
        "errors": spectrum.errors,
        "grid_errors": spectrum.grid_errors,
        "state_errors": spectrum.state_errors,
        "converged": spectrum.converged,
        "indices": spectrum.indices.astype(np.int64),
        "scales": scales,
        **states,
        "history": [_stage_record(stage) for stage in spectrum.history],
        "axes": [_axis_record(axis) for axis in axes],
    }


def _stage_record(stage: Stage) -> Record:
    return {
        "method": stage.method,
        "num_qubits": stage.num_qubits,
        "steps": stage.steps,
        "dt": stage.dt,
        "size": stage.size,
        "values": stage.values,
        "seconds": stage.seconds,
    }


def _stage(record: Record) -> Stage:
    expect(record["values"].ndim == 1, "stages")
    return Stage(
        method=record["method"],
        num_qubits=record["num_qubits"],
        steps=record["steps"],
        dt=record["dt"],
        size=record["size"],
        values=record["values"],
        seconds=record["seconds"],
    )


def _axis_record(factors: list[LineFunction]) -> Record:
    axis, diagram = factors[0].axis, factors[0].diagram
    record = {
        "grid": grid_record(axis.grid),
        "interval": np.array(axis.interval),
        "ghosts": axis.ghosts,
        "periodic": axis.periodic,
        "phase": axis.phase,
        "exponents": np.array(axis.exponents),
        "first": diagram.first,
        "potential": diagram.potential,
        "supports": diagram.supports,
    }
    if polynomials := [f.nodal for f in factors if isinstance(f.nodal, PiecewisePolynomial)]:
        series = [polynomial.coefficients for polynomial in polynomials]
        record["polynomials"] = {"starts": polynomials[0].starts, "coefficients": series}
    if (equation := axis.eigenproblem) and axis.w:
        functions = {"inverse_p": equation.inverse_p, "q": equation.q, "w": axis.w}
        record["equation"] = {"values": equation.values} | {
            name: polynomial_record(function) for name, function in functions.items()
        }
    elif axis.w:
        record["w"] = polynomial_record(axis.w)
    return record


def _segment(blocks: Array, words: Array, values: Array, num_qubits: int) -> Segment:
    """Check all that the kernels take on trust, since they index memory with it."""
    expect(blocks.dtype == words.dtype == np.uint64 and values.dtype.char in "dD", "dtypes")
    expect(blocks.shape[1:] == (6,) and words.shape[1:] == (3,) and values.ndim == 1, "shapes")
    expect(len(blocks) > 1 and values.all(), "values")
    x, odd, varying, anchor = (blocks[:-1, column] for column in (X, ODD, VARYING, ANCHOR))
    pivot, everything = _core.top_bit(x), np.uint64((1 << num_qubits) - 1)
    expect(np.all((x | varying | anchor) <= everything) and np.all(odd <= (x != 0)), "masks")
    expect(not np.any(pivot & (varying | anchor)), "masks")
    has_fixed_bits = (varying | pivot) != everything
    expect(np.all(_core.count_ones(varying & anchor) <= has_fixed_bits), "mirror bits")
    expect(np.all((x[1:] > x[:-1]) | ((x[1:] == x[:-1]) & (odd[1:] > odd[:-1]))), "blocks")
    counts: Array = np.diff(blocks[:, FIRST_WORD].astype(np.int64))
    expect(np.all((counts > 0) & (counts <= len(words))) and counts.sum() == len(words), "blocks")
    owners, keys, masks = np.repeat(np.arange(len(counts)), counts), words[:, KEY], words[:, MASK]
    expect(np.all((keys[1:] > keys[:-1]) | run_starts(owners)[1:]) and masks.all(), "words")
    limits = _core.extract(varying, varying)[owners]
    highest = _core.count_ones(_core.top_bit(masks) - np.uint64(1)).astype(np.uint64)
    expect(np.all((keys <= limits >> np.uint64(6)) & (highest <= limits)), "words")
    ones = _core.count_ones(masks)
    terms = np.sum(ones * 2.0 ** copy_bits(blocks[:-1], num_qubits)[owners])
    expect(ones.sum() == len(values) and terms <= 2**63, "counts")
    rebuilt = Segment.from_words(blocks, owners, keys, masks, values, num_qubits)
    expect(
        np.array_equal(rebuilt.blocks, blocks) and np.array_equal(rebuilt.words, words), "offsets"
    )
    return rebuilt


def _axis(record: Record) -> LineAxis:
    grid, count = grid_from(record["grid"]), len(record["supports"])
    expect(has_shape(record["supports"], count, 2), "supports")
    expect(has_shape(record["potential"], 2, record["potential"].shape[-1]), "potentials")
    equation = w = None
    if parts := record.get("equation"):
        inverse_p, q, w = (polynomial_from(grid, **parts[name]) for name in ("inverse_p", "q", "w"))
        equation = Eigenproblem(inverse_p, q, parts["values"])
        expect(equation.values.shape == (count,), "lengths")
    elif "w" in record:
        w = polynomial_from(grid, **record["w"])
    return LineAxis(
        grid=grid,
        interval=interval_around(grid, record["interval"]),
        ghosts=pair(record["ghosts"]),
        periodic=record["periodic"],
        phase=float(record["phase"]),
        exponents=pair(record["exponents"]),
        w=w,
        eigenproblem=equation,
        diagram=LevelDiagram(record["first"], record["potential"], record["supports"]),
    )


def _products(record: Record, states: list[MPS]) -> ProductFunctions:
    """An axis that has no polynomials takes its factors from the states' cores."""
    places = record["indices"] - [axis["first"] for axis in record["axes"]]
    factors, stop = [], 0
    for axis_record, levels in zip(record["axes"], places.T, strict=True):
        axis, count = _axis(axis_record), len(axis_record["supports"])
        expect(np.all((levels >= 0) & (levels < count)), "indices")
        start, stop = stop, stop + axis.grid.num_qubits
        # A level that no state has is never read.
        nodal: list[Nodal] = [chain.constant(axis.grid.num_qubits, 0.0)] * count
        if saved := axis_record.get("polynomials"):
            nodal = [polynomial_from(axis.grid, saved["starts"], c) for c in saved["coefficients"]]
            expect(len(nodal) == count, "lengths")
        else:
            for level, state in zip(levels, states, strict=True):
                nodal[level] = cores_of(state)[start:stop]
        factors.append([LineFunction(axis, values, level=i) for i, values in enumerate(nodal)])
    return ProductFunctions(factors, places, record["scales"])


def from_record(record: Record) -> Saved:
    kind = record["type"]
    if kind == "PauliSum":
        n = record["num_qubits"]
        expect(isinstance(n, int) and 1 <= n <= MAX_QUBITS, "qubit counts")
        segments = [_segment(s["blocks"], s["words"], s["values"], n) for s in record["segments"]]
        expect(record["dropped_weight"] >= 0, "weights")
        return from_segments(segments, n, None, float(record["dropped_weight"]))
    if kind in ("MPS", "MPO"):
        train = (MPS if kind == "MPS" else MPO)(record["cores"])
        error, reference, spectral = (
            record[name] for name in ("log2_error", "log2_reference", "log2_spectral")
        )
        bound = ErrorBound(
            log2_error=-math.inf if error is None else float(error),
            log2_reference=None if reference is None else float(reference),
            log2_spectral=math.inf if spectral is None else float(spectral),
        )
        return with_bound(train, bound)
    if kind == "GridFunction":
        return function_from(record)
    if kind != "Spectrum":
        raise ValueError(f"it holds an unknown type, {kind!r}")
    return _spectrum(record)


def _spectrum(record: Record) -> Spectrum:
    train = train_states(record["train"], len(record["values"])) if "train" in record else None
    states: list[Any] = [] if train else [from_record(state) for state in record["states"]]
    count = len(train.tols if train else states)
    for name in ("values", "scales"):
        expect(count and has_shape(record[name], count, kinds="fc"), "values")
    errors = {name: record[name] for name in ("errors", "grid_errors", "state_errors")}
    expect(all(has_shape(e, count) and not np.any(e < 0) for e in errors.values()), "errors")
    on_box = tucker_states(record["tucker"], count) if "tucker" in record else train
    expect(bool(record["axes"]) != bool(on_box), "axes")
    expect(on_box is None or on_box.w is not None, "weights")
    expect(has_shape(record["indices"], count, len(record["axes"]) or 1, kinds="i"), "indices")
    expect(all(type(state) is MPS for state in states), "states")
    functions = on_box or _products(record, states)
    qubits = sum(grid.num_qubits for grid in functions.grids)
    expect(all(state.num_qubits == qubits for state in states), "states")
    return spectrum_of(
        functions,
        values=record["values"],
        states=train.qubit_trains if train else states,
        converged=record["converged"],
        history=[_stage(stage) for stage in record["history"]],
        indices=record["indices"],
        **errors,
    )
