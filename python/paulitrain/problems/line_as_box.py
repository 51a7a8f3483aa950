"""A SturmLiouville as a box of one axis, whose weak form takes terms that the flux form lacks."""

from typing import Any

from paulitrain.cubature.gauss import MAX_QUBITS
from paulitrain.grid.grid import Grid
from paulitrain.problems.box import BoxDefinition
from paulitrain.problems.box_terms import cross_terms
from paulitrain.problems.coefficients import Coefficient
from paulitrain.problems.discrete import no_stencil_for
from paulitrain.problems.sturm_liouville import Definition

# A box holds the tables of an axis as dense matrices, so it takes samples on up to so many qubits.
_MAX_SAMPLED_QUBITS = 11


def as_samples_or_function(field: Coefficient, grid: Grid) -> Any:
    """Return it in a form that a box can read."""
    field.check_qubits(grid.num_qubits)
    if field.num_qubits is None:
        field.on(grid)  # which probes a function
        return field.given
    if grid.num_qubits > _MAX_SAMPLED_QUBITS or (
        field.samples is not None and len(field.samples) > len(grid)
    ):
        raise ValueError(
            f"{field.name} has too many samples for a problem that depends on time, which takes "
            f"them at the nodes of up to {_MAX_SAMPLED_QUBITS} qubits; give a function or a Table"
        )
    return field.samples if field.train is None else field.train.to_dense()


def line_as_box(definition: Definition, num_qubits: int | None) -> BoxDefinition:
    """The interval must be finite."""
    if definition.drift and (num_qubits or definition.sampled_qubits):
        raise no_stencil_for("a drift")
    grid, box = definition.grid(num_qubits or MAX_QUBITS), (definition.interval,)

    def read(field: Coefficient) -> Coefficient:
        return field.on_box(as_samples_or_function(field, grid), box)

    p, q, w = map(read, definition.coefficients)
    potential = {0: read(definition.gauge.vector_potential)} if definition.gauge else {}
    left, right = definition.sides
    return BoxDefinition(
        (p,),
        q,
        w,
        box,
        ((left.end, right.end),),
        definition.points[:, None],
        holes=(),
        sides={(0, 0): left, (0, 1): right},
        cross=cross_terms((p,), {}, potential, box),
        drift={0: read(definition.drift)} if definition.drift else {},
        timed_q=definition.timed_q,
    )
