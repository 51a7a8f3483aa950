"""Qiskit circuits from bare arrays. Qubit i is bit i, and helper qubits follow the data."""
