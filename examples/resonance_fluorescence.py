"""A quantum dot's resonance fluorescence: the Mollow triplet on its phonon sideband."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

# Times are in ps, in the frame of a laser that is resonant with the polaron-shifted exciton.
RABI, DECAY, ALPHA, CUTOFF, KELVIN = 0.4, 0.05, 0.03, 2.2, 0.1309
lower = np.array([[0, 1], [0, 0]])
exciton = lower.T @ lower
shift = ALPHA * CUTOFF**3 * np.sqrt(np.pi) / 4
phonons = tj.Bath(
    exciton, lambda w: np.pi * ALPHA * w**3 * jnp.exp(-((w / CUTOFF) ** 2)), 4 * KELVIN
)
drive, jumps = RABI / 2 * (lower + lower.T), [np.sqrt(DECAY) * lower]
models = {
    "with phonons at 4 K": (tj.Model(drive + shift * exciton, jumps, baths=phonons), 1e-2),
    "without phonons": (tj.Model(drive, jumps, dims=(2, 1)), 1e-6),
}

grid, omega, spectra = tj.Grid(1.0), np.linspace(-4, 4, 801), []
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for name, (model, tol) in models.items():
    state = tj.equilibrate(model, np.diag([1, 0]), grid, tol=tol)
    found = tj.spectrum(model, state, omega, lower.T, lower, grid=grid, tol=tol, full_output=True)
    population = float(state.states[0, 1, 1].real)
    print(
        f"{name}: population {population:.3f}, coherent part "
        f"{found.coherent_weights[0] / population:.3f}, error {found.error.max():.1g} ps"
    )
    ax.semilogy(omega, found.values, label=name)
    spectra.append(np.asarray(found.values))
ax.set(xlabel="frequency from the laser (1/ps)", ylabel="incoherent spectrum (ps)", ylim=(1e-4, 30))
ax.legend()
figure.savefig("resonance_fluorescence.png", dpi=80)

# A cold lattice takes energy more often than it gives it, so the sideband lies on the red side.
red, blue = np.interp([-1.5, 1.5], omega, spectra[0])
assert red > 4 * blue and red > 10 * np.interp(-1.5, omega, spectra[1])
