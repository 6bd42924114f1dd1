"""The heat that a qubit carries between two baths, against the strength of its coupling.

The current first grows with the coupling. Then the baths dress the qubit so heavily that it hardly
tunnels, and the current falls again, which no weak-coupling master equation shows.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

jax.config.update("jax_enable_x64", True)

import ttmjax as tj

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
strengths, found = np.geomspace(0.05, 3.2, 7), []
for strength in strengths:
    density = tj.densities.DrudeLorentz(reorganization=strength, cutoff=2.0)
    model = tj.Model(X / 2, baths=[tj.Bath(Z / 2, density, T) for T in (3.0, 2.0)])
    state = tj.equilibrate(model, np.eye(2) / 2, tj.Grid(0.5), currents=True, tol=1e-2)
    found.append((state.heat_currents[0, 0], state.heat_error))
    print(f"λ = {strength:.2f}: the hot bath loses {found[-1][0]:.5f} ± {found[-1][1]:.0e}")

figure, axes = plt.subplots(layout="constrained")
axes.errorbar(strengths, *np.transpose(found), marker="o")
axes.set(xscale="log", xlabel="reorganization energy / qubit frequency", ylabel="heat current")
figure.savefig("heat_turnover.png", dpi=150)
print("Wrote heat_turnover.png")
