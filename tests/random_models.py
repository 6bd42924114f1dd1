"""Seeded random models, each with a plain SciPy twin."""

from typing import NamedTuple

import numpy as np
import plain

import ttmjax as tj


class Case(NamedTuple):
    model: tj.Model
    rho0: np.ndarray
    grid: tj.Grid
    propagators: list
    references: np.ndarray
    hamiltonian: object
    jumps: object

    def states(self, steps):
        d = self.model.dims[0]
        return plain.evolve(self.propagators, self.rho0, d, steps, self.grid.transient)


def random_case(seed, dims=(2, 3), period=3, transient=2, damping=2.0, coupling=0.6, dt=0.7):
    """A driven model with a varying rate, a pulse in its transient, and an entangled start."""
    rng, (d, e) = np.random.default_rng(seed), dims
    t0, frequency = rng.uniform(-1, 1), 2 * np.pi / (period * dt) * (period > 1)
    static = (
        np.kron(plain.random_hermitian(rng, d), np.eye(e))
        + np.kron(np.eye(d), plain.random_hermitian(rng, e))
        + coupling * plain.random_hermitian(rng, d * e)
    )
    drive = np.kron(plain.random_hermitian(rng, d), np.eye(e))
    kick = plain.random_hermitian(rng, d * e)
    losses = [np.sqrt(damping) * np.kron(np.eye(d), plain.random_matrix(rng, e)) for _ in range(2)]
    center, width, height = (
        t0 + transient * dt / 2,
        max(transient, 1) * dt / 14,
        2.0 * (transient > 0),
    )
    rate = lambda t: np.cos(frequency * t + 0.4)

    def hamiltonian(t):
        pulse = height * np.exp(-(((t - center) / width) ** 2) / 2)
        return static + 0.8 * np.cos(frequency * t + 0.3) * drive + pulse * kick

    def jumps(t):
        return [losses[0], rate(t) * losses[1]]

    model = tj.Model(
        [static, (drive, tj.Cosine(0.8, frequency, 0.3)), (kick, tj.Pulse(height, center, width))],
        [losses[0], (losses[1], tj.Cosine(1.0, frequency, 0.4))],
        dims=dims,
    )
    generator = lambda t: plain.liouvillian(hamiltonian(t), jumps(t))
    times = t0 + dt * np.arange(transient + period + 1)
    propagators = [
        plain.propagator(generator, a, b) for a, b in zip(times, times[1:], strict=False)
    ]
    references = np.array([plain.random_state(rng, e) for _ in propagators])
    grid = tj.Grid(dt, period, transient, t0)
    rho0 = plain.random_state(rng, d * e)
    return Case(model, rho0, grid, propagators, references, hamiltonian, jumps)


def varied_case(seed):
    """Driven or not, with or without a transient, from weakly to strongly damped."""
    rng = np.random.default_rng(1000 + seed)
    dims = [(2, 2), (2, 3), (3, 2)][seed % 3]
    period, transient = [(1, 0), (3, 0), (3, 2), (1, 2)][seed % 4]
    damping, coupling = 10 ** rng.uniform(-1, 1), 10 ** rng.uniform(-1, 0.2)
    return random_case(seed, dims, period, transient, damping, coupling, rng.uniform(0.3, 1.2))
