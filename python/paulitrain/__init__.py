from paulitrain.pauli.decomposition import decompose
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.pauli.single import coefficient
from paulitrain.pauli.tridiagonal import Tridiagonal, laplacian
from paulitrain.problems.boundaries import Robin
from paulitrain.problems.sturm_liouville import SturmLiouville
from paulitrain.solvers.propagator import trotter
from paulitrain.solvers.refinement import refine
from paulitrain.solvers.solving import solve
from paulitrain.solvers.spectrum import Spectrum
from paulitrain.train.mpo import MPO
from paulitrain.train.mps import MPS
