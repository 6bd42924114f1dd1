"""The Ohmic spin-boson model at zero temperature, from damped oscillation to localisation."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
polarisations = {}
for alpha in (0.1, 0.3, 0.5, 0.7, 1.0, 1.2):
    bath = tj.Bath(Z / 2, tj.densities.Ohmic(2 * np.pi * alpha, 5.0), temperature=0.0)
    model = tj.Model(X / 2, baths=bath)
    result = tj.solve(model, [1, 0], tj.Grid(0.1), 200, tol=3e-3, observables=[Z])
    print(f"α = {alpha}: {result.plan.hierarchy} has an error of {result.error:.0e}")
    polarisations[alpha] = result.expect[0]
    ax.plot(result.times, result.expect[0], label=f"α = {alpha}")

ax.set(xlabel="time (1/Δ)", ylabel="⟨σz⟩")
ax.legend(ncols=3, loc="lower right")
figure.savefig("ohmic_localisation.png", dpi=80)
assert polarisations[0.1].min() < -0.4  # it oscillates below α = 1/2,
assert polarisations[0.7].min() > 0  # only decays above that,
assert polarisations[1.2].min() > 0.8  # and stays where it began above α = 1
