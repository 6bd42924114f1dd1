"""Simulated tomography of a qubit beside a lossy defect, extended in time with error bands.

Six states are prepared, and X, Y and Z are measured after each of eight delays. The counts are
all that the prediction sees. Needs matplotlib.
"""

import jax

jax.config.update("jax_enable_x64", True)

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array, Float

import ttmjax as tj

SHOTS, DELAYS, STEPS = 20_000, 8, 60

paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
x, z, one = paulis[0], paulis[2], np.eye(2)
lower, ground = np.array([[0, 1], [0, 0]]), np.diag([1, 0])
exchange = np.kron(lower, lower.T) + np.kron(lower.T, lower)
H = np.kron(0.5 * x, one) + 0.3 * exchange
model = tj.Model(H, [np.sqrt(2.0) * np.kron(one, lower)], dims=(2, 2))
grid = tj.Grid(0.5)


def true_means(state: np.ndarray) -> Float[np.ndarray, "times 3"]:
    states = tj.exact(model, np.kron(state, ground), grid, STEPS).states
    return np.einsum("pab,tba->tp", paulis, states).real


# The laboratory: counts[input, delay, setting, outcome].
inputs = [(one + sign * pauli) / 2 for pauli in paulis for sign in (1, -1)]
means = np.array([true_means(state)[1 : DELAYS + 1] for state in inputs])
counts = np.random.default_rng(0).multinomial(SHOTS, np.stack([1 + means, 1 - means], -1) / 2)

print(tj.Maps.from_counts(counts, grid, inputs=inputs).physicality())
rho0 = np.diag([0, 1])


def predict(maps: tj.Maps) -> Float[Array, "3 times"]:
    return tj.propagate(tj.transfer_tensors(maps), rho0, STEPS, observables=paulis).expect


bands = tj.bootstrap(predict, counts, grid, inputs=inputs, samples=400)
truth = true_means(rho0).T
inside = ((bands.lower <= truth) & (truth <= bands.upper))[:, 1:]
memoryless = predict(tj.Maps.from_counts(counts[:, :1], grid, inputs=inputs))
print(f"largest error of a Pauli mean: {np.abs(bands.estimate - truth).max():.3f}")
print(f"the same from the first delay alone: {np.abs(memoryless - truth).max():.3f}")
print(f"widest 95% band: ±{(bands.upper - bands.lower).max() / 2:.3f}")
print(f"true values inside their band: {inside.mean():.0%}")

times = grid.time(np.arange(STEPS + 1))
figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.axvspan(0, times[DELAYS], color="0.92", label="measured delays")
for index, name in enumerate("XYZ"):
    axes.fill_between(times, bands.lower[index], bands.upper[index], alpha=0.3)
    axes.plot(times, bands.estimate[index], label=f"{name}, with 95% band")
    axes.plot(times, truth[index], "k:", label="truth" if name == "Z" else None)
axes.set(xlim=(0, times[-1]), xlabel="time", ylabel="Pauli mean")
axes.legend(ncols=2, loc="lower right")
figure.savefig("noisy_tomography.png", dpi=120)
