"""Two-dimensional spectra of a molecular dimer, in which energy flows to the lower exciton."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import ttmjax as tj
from ttmjax.units import FS, INVERSE_CM, KELVIN

jax.config.update("jax_enable_x64", True)

# The levels are the ground state, either site and both. Energies are from the sites' mean.
UP, ONE = np.array([[0, 0], [1, 0]]), np.eye(2)
SITES = np.array([np.kron(UP, ONE), np.kron(ONE, UP)])
NUMBERS, HOP = SITES @ SITES.swapaxes(1, 2), SITES[0] @ SITES[1].T
H = (100 * (NUMBERS[0] - NUMBERS[1]) + 100 * (HOP + HOP.T)) * INVERSE_CM
density = tj.densities.DrudeLorentz(35 * INVERSE_CM, 1 / (50 * FS))
model = tj.Model(H, baths=[tj.Bath(number, density, 77 * KELVIN) for number in NUMBERS])
# The sites' dipoles are at right angles, in a sample with no preferred direction.
raising = np.tensordot(np.eye(3, 2), SITES, 1)
omega = np.linspace(-400, 400, 48) * INVERSE_CM

spectra = tj.spectrum_2d(
    model, np.eye(4)[0], raising, tj.Grid(50 * FS), omega, [0, 4, 20], omega, tol=1e-2
)
low, high = (abs(omega - energy).argmin() for energy in np.linalg.eigvalsh(H[1:3, 1:3]))
downhill = spectra.absorptive[high, :, low] / spectra.absorptive[high, :, high]
print("The cross peak below the diagonal, over the upper diagonal peak:", downhill.round(2))

figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.6), layout="constrained", sharey=True)
for wait, ax in enumerate(axes):
    tj.plot.spectrum_2d(spectra, ax, wait=wait, unit=INVERSE_CM)
    title = f"T = {spectra.times[wait] / FS:.0f} fs"
    ax.set(title=title, xlabel="excitation (cm⁻¹)", ylabel="detection (cm⁻¹)" * (wait == 0))
figure.savefig("dimer_2d_spectra.png", dpi=80)
assert downhill[0] < downhill[1] < downhill[2]
