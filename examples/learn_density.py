"""Learn a bath's spectral density and temperature from noisy maps of the system alone."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
GRID, LENGTH, NOISE = tj.Grid(0.5), 24, 0.003
TRUTH, GUESS = np.array([0.25, 0.6, 1.8, 0.7]), np.array([0.3, 1.0, 1.4, 1.0])


def model(parameters: jax.Array) -> tj.Model:
    """A peak's strength, width and frequency, and the temperature."""
    bath = tj.Bath(Z, tj.densities.Underdamped(*parameters[:3]), parameters[3])
    return tj.Model((X + Z) / 2, baths=bath)


def as_numbers(maps: tj.Maps) -> jax.Array:
    return jnp.stack([maps.array.real, maps.array.imag]).ravel()


measured = as_numbers(tj.dynamical_maps(model(TRUTH), None, GRID, LENGTH, tol=1e-3))
measured += NOISE * np.random.default_rng(0).normal(size=measured.shape)
plan = tj.exact(model(GUESS), [1, 0], GRID, LENGTH, tol=1e-3).plan


def residuals(logarithms: jax.Array) -> jax.Array:
    maps = tj.dynamical_maps(model(jnp.exp(logarithms)), None, GRID, LENGTH, plan=plan)
    return (as_numbers(maps) - measured) / NOISE


# One compilation gives the residuals and their derivatives.
linearised = jax.jit(jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True))
fit = least_squares(
    lambda x: linearised(x)[1], np.log(GUESS), lambda x: linearised(x)[0], ftol=1e-4
)
learned = np.exp(fit.x)
errors = learned * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
names = ("strength", "width", "frequency", "temperature")
for name, value, error, true in zip(names, learned, errors, TRUTH, strict=True):
    print(f"{name}: {value:.3f} ± {error:.3f}, truly {true}")

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
frequencies = np.linspace(0, 5, 300)
for label, style, values in (
    ("true", "-", TRUTH),
    ("first guess", ":", GUESS),
    ("learned", "k--", learned),
):
    ax.plot(frequencies, tj.densities.Underdamped(*values[:3])(frequencies), style, label=label)
ax.set(xlabel="ω", ylabel="J(ω)")
ax.legend()
figure.savefig("learn_density.png", dpi=80)
assert (np.abs(learned - TRUTH) < 4 * errors).all()
