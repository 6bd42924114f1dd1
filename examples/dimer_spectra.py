"""Absorption and emission of a molecular dimer. Emission starts from a correlated state."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

# The levels are the ground state and one excitation on either site, in a rotating frame.
TEMPERATURE, TOL = 1.5, 1e-2
H = np.array([[0, 0, 0], [0, 0.5, 1], [0, 1, -0.5]])
density = tj.densities.DrudeLorentz(0.25, 1.0)
baths = [tj.Bath(np.diag(site), density, TEMPERATURE) for site in np.eye(3)[1:]]
model, grid = tj.Model(H, baths=baths), tj.Grid(0.5)
lower = np.outer([1, 0, 0], [0, 1, 0.3])
omega = np.linspace(-5, 5, 201)

absorption = tj.spectrum(model, np.diag([1, 0, 0]), -omega, lower, lower.T, grid=grid, tol=TOL)
# The number of excitations is conserved, so this start relaxes among the excited levels.
relaxed = tj.equilibrate(model, np.diag([0, 1, 0]), grid, tol=TOL)
emission = tj.spectrum(model, relaxed, omega, lower.T, lower, grid=grid, tol=TOL)
product = tj.spectrum(model, relaxed.matrix, omega, lower.T, lower, grid=grid, tol=TOL)

# By detailed balance, emission is absorption times a Boltzmann factor.
balanced = absorption * np.exp(-omega / TEMPERATURE)
balanced *= emission[emission.argmax()] / balanced[emission.argmax()]
band = np.abs(omega) < 3
gaps = [np.abs(s - balanced)[band].max() / emission.max() for s in (emission, product)]
print(f"Detailed balance holds to {gaps[0]:.1%} of the peak; from a product, to {gaps[1]:.0%}.")

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.plot(omega, absorption, label="absorption")
ax.plot(omega, emission, label="emission")
ax.plot(omega, product, "--", label="emission without the correlations")
ax.plot(omega[band][::4], balanced[band][::4], "k.", label="detailed balance")
ax.set(xlabel="frequency", ylabel="spectrum")
ax.legend()
figure.savefig("dimer_spectra.png", dpi=80)
assert gaps[0] < 3 * TOL < gaps[1]
