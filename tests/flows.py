"""Drifts, pulses and wave packets in closed form."""

import numpy as np
import scipy.linalg


def boundary_layer(p):
    """Of -p Laplace u + u_x = 0 on the unit square, with u = sin(pi y) at x = 0 and else 0."""
    root = np.sqrt(1 + (2 * np.pi * p) ** 2)
    slow, fast = -2 * p * np.pi**2 / (1 + root), (1 + root) / (2 * p)

    def u(x, y):
        along = np.exp(slow * x) - np.exp(slow + fast * (x - 1))
        return along / (1 - np.exp(slow - fast)) * np.sin(np.pi * y)

    return u


def ornstein_uhlenbeck(matrix, p, centre, variance, time):
    """The density under the drift matrix @ x, from a round Gaussian of mass 1."""
    count, flow = len(matrix), scipy.linalg.expm(np.multiply(matrix, time))
    last = scipy.linalg.solve_continuous_lyapunov(matrix, -2 * p * np.eye(count))
    covariance = last + flow @ (variance * np.eye(count) - last) @ flow.T

    def u(*x):
        offsets = np.stack(np.broadcast_arrays(*x), -1) - flow @ centre
        exponents = np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=-1)
        return np.exp(-exponents / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariance))

    return u


def free_packet(k, time, centre=0.0, width=1.0):
    """A Gaussian under i u_t = -u''."""
    spread = width**2 + 2j * time

    def u(x):
        exponent = 1j * k * (x - k * time) - (x - centre - 2 * k * time) ** 2 / (2 * spread)
        return width / np.sqrt(spread) * np.exp(exponent)

    return u
