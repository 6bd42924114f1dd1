"""Energy transfer in the Fenna-Matthews-Olson complex at room temperature, up to equilibrium."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

model, rho0 = tj.models.fmo(temperature=300)
sites = [np.diag(site) for site in np.eye(7)]
result = tj.solve(model, rho0, tj.Grid(0.02), 500, tol=5e-2, observables=sites)
print(result.plan.hierarchy, f"has an error of at most {result.error:.0e}")
print("Populations after 10 ps:", np.round(result.expect[:, -1], 3))

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for ax, end in zip(axes, (1, 10), strict=True):
    ax.plot(result.times, result.expect.T, label=[f"site {k}" for k in range(1, 8)])
    ax.set(xlim=(0, end), xlabel="time (ps)")
axes[0].set(ylabel="population")
axes[1].legend(ncols=2)
figure.savefig("fmo.png", dpi=80)
assert result.expect[:, -1].argmax() == 2  # the energy collects on site 3
