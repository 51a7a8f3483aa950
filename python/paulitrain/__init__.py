from paulitrain.pauli.decomposition import decompose
from paulitrain.pauli.pauli_sum import PauliSum
from paulitrain.pauli.single import coefficient
from paulitrain.pauli.tridiagonal import Tridiagonal, laplacian
