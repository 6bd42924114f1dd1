"""The steady state of a driven qubit, over the drive's amplitude and frequency.

The qubit loses energy through a damped two-level defect. Every member of the sweep divides its own
drive period into the same number of steps, so `dt` differs between members while all shapes agree.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array, Float

jax.config.update("jax_enable_x64", True)

import ttmjax as tj

X, Z, ONE = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2)
LOWER, GROUND = np.array([[0, 0], [1, 0]]), np.diag([0, 1])
PERIOD, MEMORY = 8, 24

Drive = dict[str, Float[Array, ""]]


def driven_qubit(drive: Drive) -> tuple[tj.Model, tj.Grid]:
    static = (np.kron(Z, ONE) + np.kron(ONE, Z)) / 2 + 0.15 * np.kron(X, X)
    H = [static, (np.kron(X, ONE), tj.Cosine(drive["amplitude"], drive["frequency"]))]
    model = tj.Model(H, [np.sqrt(2) * np.kron(ONE, LOWER)], dims=(2, 2))
    return model, tj.Grid(2 * np.pi / drive["frequency"] / PERIOD, period=PERIOD)


def excitation(drive: Drive) -> Float[Array, ""]:
    """The upper level's population, averaged over the steps of the limit cycle."""
    model, grid = driven_qubit(drive)
    cycle = tj.steady_state(tj.model_tensors(model, GROUND, grid, MEMORY))
    return cycle[:, 0, 0].real.mean()


amplitudes, frequencies = np.meshgrid(
    np.linspace(0.02, 1.0, 24), np.linspace(0.25, 1.45, 49), indexing="ij"
)
drives = {"amplitude": amplitudes.ravel(), "frequency": frequencies.ravel()}
populations, status = tj.sweep(excitation, drives, return_status=True)
print(f"{len(status)} steady states, of which {np.count_nonzero(status)} failed")

# The fastest drive has the shortest dt, so its tensors span the least time.
model, grid = driven_qubit({name: values[-1] for name, values in drives.items()})
late = tj.exact(model, np.kron(GROUND, GROUND), grid, 200 * PERIOD).states[-PERIOD:]
difference = abs(populations[-1] - late[:, 0, 0].real.mean())
print(f"At the strongest, fastest drive the joint evolution differs by {difference:.1e}")

figure, axes = plt.subplots(layout="constrained")
image = axes.pcolormesh(frequencies, amplitudes, np.reshape(populations, amplitudes.shape))
axes.set(xlabel="drive frequency / qubit frequency", ylabel="drive amplitude / qubit frequency")
figure.colorbar(image, label="mean upper-level population")
figure.savefig("steady_state_map.png", dpi=150)
print("Wrote steady_state_map.png")
