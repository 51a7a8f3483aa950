"""Fast Pauli decomposition, and differential equations on tensor trains.

The names in ``__all__`` are the public interface. The subpackages are private.
"""

from paulitrain import _startup  # noqa: F401
from paulitrain._levels import Stage
from paulitrain.algorithms.encoding import BlockEncoding
from paulitrain.decomposition.expansion import decompose
from paulitrain.decomposition.sharding import shards
from paulitrain.decomposition.single import coefficient
from paulitrain.decomposition.stencil import Stencil
from paulitrain.decomposition.table import coefficient_table
from paulitrain.decomposition.tridiagonal import Tridiagonal, laplacian
from paulitrain.grid.grid import Grid
from paulitrain.imaginary_time.diagnostics import propagator_error, summation_error
from paulitrain.imaginary_time.refinement import refine
from paulitrain.imaginary_time.trotter import trotter
from paulitrain.io.archive import load, save
from paulitrain.io.jobs import map_shards, write_shards
from paulitrain.pauli.measurement import MeasurementPlan
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.problems.boundaries import Bloch, Convection, Dirichlet, Flux, Robin
from paulitrain.problems.elliptic import EllipticProblem
from paulitrain.problems.sturm_liouville import SturmLiouville
from paulitrain.problems.table import Table
from paulitrain.problems.time_dependent import TimeDependent
from paulitrain.results.films import animate
from paulitrain.results.grid_function import GridFunction
from paulitrain.results.spectrum import Spectrum
from paulitrain.solvers.circuits import block_encoding, evolution_circuit, measurement_plan
from paulitrain.solvers.driven import diffuse, evolve, steady_state
from paulitrain.solvers.linear_systems import LinearSolution, solve_linear
from paulitrain.solvers.lowest_states import LowestStates, lowest_states
from paulitrain.solvers.separable import solve_separable
from paulitrain.solvers.solving import solve
from paulitrain.train import pauli_states  # noqa: F401
from paulitrain.train.fourier import fourier
from paulitrain.train.mpo import MPO
from paulitrain.train.mps import MPS

__version__ = "0.2.0"

__all__ = [
    "MPO",
    "MPS",
    "Bloch",
    "BlockEncoding",
    "Convection",
    "Dirichlet",
    "EllipticProblem",
    "Flux",
    "Grid",
    "GridFunction",
    "LinearSolution",
    "LowestStates",
    "MeasurementPlan",
    "PauliSum",
    "Robin",
    "Spectrum",
    "Stage",
    "Stencil",
    "SturmLiouville",
    "Table",
    "TimeDependent",
    "Tridiagonal",
    "animate",
    "block_encoding",
    "coefficient",
    "coefficient_table",
    "decompose",
    "diffuse",
    "evolution_circuit",
    "evolve",
    "fourier",
    "laplacian",
    "load",
    "lowest_states",
    "map_shards",
    "measurement_plan",
    "propagator_error",
    "refine",
    "save",
    "shards",
    "solve",
    "solve_linear",
    "solve_separable",
    "steady_state",
    "summation_error",
    "trotter",
    "write_shards",
]
