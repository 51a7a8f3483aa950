"""Checking the options of `solve`, and what each method can take."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from paulitrain._checks import check_choice, check_int, check_positive, check_scalar
from paulitrain.equations.eigen.line.selection import Wanted
from paulitrain.functions.tucker import MAX_PRODUCT_AXES
from paulitrain.imaginary_time.refinement import SCHEMES
from paulitrain.imaginary_time.stages import Plan, default_stages
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.problems.boundaries import Bloch
from paulitrain.problems.box import BoxDefinition
from paulitrain.problems.elliptic import EllipticProblem, box_definition_of
from paulitrain.problems.sides import Side
from paulitrain.problems.sturm_liouville import Definition, SturmLiouville, definition_of
from paulitrain.train.mpo import MPO

_MAX_AXES = 32


def check_problem(problem: Any) -> None:
    if not isinstance(problem, SturmLiouville | EllipticProblem):
        kind = type(problem).__name__
        advice = "; for an operator, see lowest_states, solve_linear and evolve"
        raise TypeError(
            f"problem must be of type SturmLiouville or EllipticProblem, not {kind}"
            + advice * isinstance(problem, PauliSum | MPO)
        )


def sides_of(problem: SturmLiouville | EllipticProblem) -> Iterable[Side]:
    if isinstance(problem, SturmLiouville):
        return definition_of(problem).sides
    return box_definition_of(problem).sides.values()


def any_definition_of(problem: SturmLiouville | EllipticProblem) -> Definition | BoxDefinition:
    if isinstance(problem, SturmLiouville):
        return definition_of(problem)
    return box_definition_of(problem)


def timed_parts_of(problem: SturmLiouville | EllipticProblem) -> dict[str, Any]:
    """Return by name its q and its sides' data: as a TimeDependent, or else as None."""
    of_sides = {side.data.name: side.timed for side in sides_of(problem) if side.data}
    return {"q": any_definition_of(problem).timed_q} | of_sides


def refusal(method: str, feature: str) -> ValueError:
    return ValueError(f"method={method!r} cannot take {feature}; use method='auto'")


def chosen_method(method: str, evolution: dict[str, Any]) -> str:
    """An option of imaginary time selects that method."""
    check_choice("method", method, ("auto", "dmrg", "ite"))
    given = [name for name, value in evolution.items() if value is not None]
    if given and method == "dmrg":
        raise ValueError(f"{given[0]} is an option of method='ite', not of method='dmrg'")
    return "ite" if given else method


def _per_stage(name: str, value: Any, stages: list[int], check: Callable[[Any], Any]) -> list[Any]:
    values = list(value) if np.iterable(value) else [value] * len(stages)
    if len(values) != len(stages):
        raise ValueError(f"{name} has {len(values)} items for the {len(stages)} stages {stages}")
    return [None if item is None else check(item) for item in values]


class Options(NamedTuple):
    method: str
    tol: float | None
    max_bond: int
    seed: int
    threads: int
    # The rest are as the user gave them, since they can be checked only against a grid.
    k: Any
    first: Any
    near: Any
    stages: Any
    evolution: dict[str, Any]  # dt, order, steps and scheme

    def wanted(self, num_qubits: int) -> Wanted:
        k = check_int("k", self.k, 1, 1 << num_qubits)
        first = check_int("first", self.first, 0, (1 << num_qubits) - k)
        if self.near is not None and first:
            raise ValueError("first and near each say which levels to find; give only one of them")
        near = None if self.near is None else check_scalar("near", self.near)
        if self.method == "ite" and (first or near is not None):
            raise refusal("ite", "first or near, since it finds the lowest levels")
        return Wanted(k, first, near)

    def checked_stages(self, num_qubits: int) -> list[int] | None:
        if self.stages is None:
            return None
        if not np.iterable(self.stages) or isinstance(self.stages, str):
            raise TypeError(f"stages must be a sequence of qubit counts, not {self.stages!r}")
        counts = [check_int("each of stages", stage, 1, num_qubits) for stage in self.stages]
        if any(a >= b for a, b in itertools.pairwise(counts)):
            raise ValueError(f"stages is {counts}; it must be increasing")
        return counts if counts[-1:] == [num_qubits] else [*counts, num_qubits]

    def plan(self, stages: list[int] | None, counts: Sequence[int], modes: int) -> Plan:
        """For imaginary time on axes of these qubit counts, each of which needs so many modes."""
        k, given = self.wanted(sum(counts)).k, self.evolution
        if stages and k > math.prod(1 << min(stages[0], n) for n in counts):
            raise ValueError(f"stages starts at {stages[0]} qubits, which cannot hold k={k} states")
        may_skip = stages is None and given["steps"] is None and given["scheme"] != "paper"
        stages = stages or default_stages(max(counts), modes)
        order = 2 if given["order"] is None else given["order"]
        scheme = "aligned" if given["scheme"] is None else given["scheme"]
        check_choice("order", order, (1, 2))
        check_choice("scheme", scheme, SCHEMES)
        dts = _per_stage("dt", given["dt"], stages, lambda dt: check_positive("dt", dt))
        steps = _per_stage("steps", given["steps"], stages, lambda n: check_int("steps", n, 0))
        return Plan(stages, dts, steps, order, scheme, self.max_bond, may_skip)


def check_plane(definition: BoxDefinition) -> None:
    """Refuse what imaginary time cannot take on a box."""
    features = {
        f"{len(definition.box)} axes, but only one or two": len(definition.box) != 2,
        "holes": bool(definition.holes),
        "a p that varies on a box": any(p.constant is None for p in definition.p),
        "a w that varies on a box": definition.w.constant is None,
        str(definition.extra_term): bool(definition.extra_term),
        "a Convection whose h varies": any(side.transfer for side in definition.sides.values()),
        "Bloch ends": any(isinstance(ends[0], Bloch) for ends in definition.boundary),
    }
    for feature, is_used in features.items():
        if is_used:
            raise refusal("ite", feature)


def check_box(definition: BoxDefinition, options: Options) -> None:
    """Refuse what the other methods cannot take on a box."""
    count = len(definition.box)
    if count > _MAX_AXES:
        raise ValueError(
            f"box has {count} axes, but solve takes up to {_MAX_AXES}; a problem that is a sum "
            "over its axes can go to solve_separable"
        )
    if options.method != "auto":
        raise refusal(options.method, "several axes")
    if options.stages is not None:
        raise ValueError("stages is for one axis; on several, the solver chooses its meshes")
    fields = *definition.p, definition.w
    features = {
        **{f"a {field.name} that is not a number": field.constant is None for field in fields},
        "samples for q, in place of a function": definition.q.samples is not None,
        "holes": bool(definition.holes),
        str(definition.extra_term): bool(definition.extra_term),
        "a Convection whose h varies": any(side.transfer for side in definition.sides.values()),
        "near": options.near is not None,
    }
    for feature, is_used in features.items():
        if is_used and count > MAX_PRODUCT_AXES:
            raise ValueError(
                f"box has {count} axes, but solve takes {feature} only on up to {MAX_PRODUCT_AXES}"
            )
