"""A π pulse on a quantum dot, reshaped against the dot's phonons. Times are in ps."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

X, EXCITON = np.array([[0, 1], [1, 0]]), np.diag([0, 1])
ALPHA, CUTOFF, TEMPERATURE = 0.027, 2.2, 0.1309 * 4  # ps², 1/ps, and 4 K
PHONONS = tj.Bath(
    EXCITON, lambda w: np.pi * ALPHA * w**3 * jnp.exp(-((w / CUTOFF) ** 2)), TEMPERATURE
)
POLARON_SHIFT = ALPHA * CUTOFF**3 * np.sqrt(np.pi) / 4
GRID, STEPS, WIDTH = tj.Grid.from_times(np.linspace(0, 10, 21)), 20, 1.2


def run(pulse: jax.Array, **sizes: object) -> tj.Solution:
    """`pulse` is the area over π, the detuning from the dot's line, and the chirp."""
    area, detuning, chirp = pulse
    envelope = tj.Pulse(area * np.sqrt(np.pi / 2) / WIDTH, center=5.0, width=WIDTH)
    sweep = tj.Sampled([0.0, 10.0], POLARON_SHIFT - detuning + chirp * jnp.array([5.0, -5.0]))
    model = tj.Model([(X / 2, envelope), (EXCITON, sweep)], baths=PHONONS)
    return tj.solve(model, [1, 0], GRID, STEPS, observables=[EXCITON], **sizes)


plain = run(np.array([1.0, 0, 0]), tol=5e-3)
missed = jax.jit(jax.value_and_grad(lambda pulse: 1 - run(pulse, plan=plain.plan).expect[0, -1]))
bounds = [(0.5, 3.0), (-2, 2), (-2, 2)]
best = minimize(missed, [2.5, 0, 1.2], jac=True, bounds=bounds, options={"maxfun": 20})
# The plan was made for the plain pulse, so the result is checked with a search of its own.
tuned = run(best.x, tol=5e-3)
print("Area over π, detuning and chirp:", best.x.round(3))
print(f"Exciton population: {plain.expect[0, -1]:.3f} plain, {tuned.expect[0, -1]:.3f} tuned")

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for label, result in (("π pulse", plain), ("tuned", tuned)):
    left, error = 1 - result.expect[0], result.error / 2  # a population's share of the trace norm
    ax.semilogy(result.times, left, label=label)
    ax.fill_between(result.times, left - error, left + error, alpha=0.25)
ax.set(xlabel="time (ps)", ylabel="ground state population, with its error")
ax.legend()
figure.savefig("quantum_dot_pulse.png", dpi=80)
assert 1 - tuned.expect[0, -1] < (1 - plain.expect[0, -1]) / 2
