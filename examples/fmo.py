"""Energy transfer in the Fenna-Matthews-Olson complex at room temperature."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

model, rho0 = tj.models.fmo(temperature=300)
sites = [np.diag(site) for site in np.eye(7)]
result = tj.solve(model, rho0, tj.Grid(0.01), 100, tol=5e-2, observables=sites)
print(result.plan.hierarchy, f"has an estimated error of {result.error:.0e}")
print("Populations after 1 ps:", np.round(result.expect[:, -1], 3))

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(result.times, result.expect.T, label=[f"site {k}" for k in range(1, 8)])
ax.set(xlabel="time (ps)", ylabel="population")
ax.legend(ncols=2)
figure.savefig("fmo.png", dpi=80)
assert abs(result.expect[2, -1] - 0.190) < 0.01  # site 3, by QuTiP's HEOM solver at depth 8
