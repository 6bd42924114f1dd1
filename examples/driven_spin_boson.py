"""A driven qubit in an Ohmic bath over a thousand periods, and the fit that carried it."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
bath = tj.Bath(Z, lambda w: 0.1 * np.pi * w * np.exp(-w / 5), temperature=0.5)
model = tj.Model([(Z + X) / 2, (X, tj.Cosine(0.5, 2.0))], baths=bath)
result = tj.solve(model, [1, 0], tj.Grid(np.pi / 16, period=16), 16_000, observables=[Z, X])
fit, hierarchy, projector = result.shares
print(result.plan)
print(
    f"Error {result.error:.1e}: fit {fit:.0e}, hierarchy {hierarchy:.0e}, projector {projector:.0e}"
)
print(f"After 1,000 periods, ⟨σz⟩ = {result.expect[0, -1]:.4f}")

figure, axes = plt.subplot_mosaic("aa;bc", figsize=(9, 6), layout="constrained")
axes["a"].plot(result.times[:161] / np.pi, result.expect[:, :161].T, label=["⟨σz⟩", "⟨σx⟩"])
axes["a"].plot(
    np.linspace(9, 10, 17),
    result.expect[:, -17:].T,
    "k.",
    label=["period 1,000, over period 10", None],
)
axes["a"].set(xlabel="time (periods)", ylabel="expectation value")
axes["a"].legend()
tj.plot.bath(model, result.plan, (axes["b"], axes["c"]))
figure.savefig("driven_spin_boson.png", dpi=80)
assert abs(result.expect[0, -1] + 0.414454) < 1e-4
