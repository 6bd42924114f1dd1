"""An emitter on a lossy mode, with its closed forms. Level 1 is the excited one."""

import numpy as np

import ttmjax as tj

LOWER, ONE, VACUUM = np.array([[0.0, 1], [0, 0]]), np.eye(2), np.diag([1.0, 0])
NUMBER = LOWER.T @ LOWER


def model(coupling, loss=1.0, detuning=0.0, frequency=0.0):
    """The mode has the `frequency`, and the emitter lies `detuning` above it."""
    exchange = np.kron(LOWER, LOWER.T) + np.kron(LOWER.T, LOWER)
    free = (frequency + detuning) * np.kron(NUMBER, ONE) + frequency * np.kron(ONE, NUMBER)
    return tj.Model(free + coupling * exchange, [loss**0.5 * np.kron(ONE, LOWER)], dims=(2, 2))


def poles(coupling, loss=1.0, detuning=0.0):
    """The exponents and weights of the excited amplitude, the slower first."""
    root = np.sqrt((loss / 2 - 1j * detuning) ** 2 / 4 - coupling**2 + 0j)
    slow, fast = -(loss / 2 + 1j * detuning) / 2 + np.array([root, -root])
    return np.array([slow, fast]), np.array([fast + 1j * detuning, -slow - 1j * detuning]) / (
        fast - slow
    )


def amplitude(times, *parameters):
    exponents, weights = poles(*parameters)
    return np.exp(np.multiply.outer(times, exponents)) @ weights


def channel(amplitude):
    """The column-stacked map that multiplies the excited amplitude by this number."""
    matrix = np.diag([1, amplitude, np.conj(amplitude), abs(amplitude) ** 2])
    matrix[0, 3] = 1 - abs(amplitude) ** 2
    return matrix
