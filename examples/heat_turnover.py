"""The heat that two qubits carry between two baths, against the strength of their coupling.

The current first grows with the coupling. Then the baths broaden each qubit by more than the
hopping between them, and the current falls again.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

jax.config.update("jax_enable_x64", True)

import ttmjax as tj

LOWER, ONE = np.array([[0, 1], [0, 0]]), np.eye(2)
A, B = np.kron(LOWER, ONE), np.kron(ONE, LOWER)
H = A.T @ A + B.T @ B + 0.05 * (A.T @ B + B.T @ A)

strengths, found = np.geomspace(0.0025, 0.08, 6), []
for strength in strengths:
    density = tj.densities.DrudeLorentz(reorganization=strength, cutoff=2.0)
    model = tj.Model(H, baths=[tj.Bath(A + A.T, density, 2.5), tj.Bath(B + B.T, density, 1.5)])
    state = tj.equilibrate(model, np.eye(4) / 4, tj.Grid(0.5), currents=True, tol=1e-2)
    found.append((state.heat_currents[0, 0], state.heat_error))
    print(f"λ = {strength:.4f}: the hot bath loses {found[-1][0]:.5f} ± {found[-1][1]:.0e}")

figure, axes = plt.subplots(layout="constrained")
axes.errorbar(strengths, *np.transpose(found), marker="o")
axes.set(xscale="log", xlabel="reorganization energy / qubit frequency", ylabel="heat current")
axes.set_xticks(strengths, [f"{strength:g}" for strength in strengths])
axes.minorticks_off()
figure.savefig("heat_turnover.png", dpi=100)
print("Wrote heat_turnover.png")
