"""Recover an environment's coupling and damping rate from noisy maps of the system alone."""

from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

LEVELS, LENGTH, NOISE = 4, 30, 0.01
TRUTH, GUESS = np.array([0.4, 0.7]), np.array([0.25, 1.5])
GRID, VACUUM = tj.Grid(0.4), np.diag(np.eye(LEVELS)[0])


def predicted(parameters: Any) -> Any:
    """The real and imaginary parts of the maps, for a coupling and a damping rate."""
    model, _ = tj.models.qubit_and_mode(LEVELS, coupling=parameters[0], damping=parameters[1])
    maps = tj.dynamical_maps(model, VACUUM, GRID, LENGTH).array[0]
    return jnp.stack([maps.real, maps.imag])


forward, jacobian = jax.jit(predicted), jax.jit(jax.jacfwd(predicted))
data = np.asarray(forward(TRUTH)) + NOISE * np.random.default_rng(0).normal(size=(2, LENGTH, 4, 4))

fit = least_squares(
    lambda parameters: np.ravel(forward(parameters) - data),
    GUESS,
    jac=lambda parameters: np.reshape(jacobian(parameters), (-1, 2)),
    bounds=(0, np.inf),
)
spread = NOISE * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
for name, found, sigma, true in zip(("coupling", "damping"), fit.x, spread, TRUTH, strict=True):
    print(f"{name}: {found:.4f} ± {sigma:.4f} (true value {true})")

times = GRID.dt * np.arange(1, LENGTH + 1)
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.plot(times, data[0, :, 0, 0], "k.", label="measured")
ax.plot(times, forward(GUESS)[0, :, 0, 0], ":", label="first guess")
ax.plot(times, forward(fit.x)[0, :, 0, 0], label="fit")
ax.set(xlabel="time", ylabel="survival of |0⟩")
ax.legend()
figure.savefig("probe_environment.png", dpi=80)
assert (abs(fit.x - TRUTH) < 4 * spread).all()
