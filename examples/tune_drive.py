"""Tune a drive's amplitude and phase until the limit cycle passes through a target."""

from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
ONE, LOWER = np.eye(2), np.array([[0, 0], [1, 0]])
GRID = tj.Grid(2 * np.pi / 12, period=12)
TARGET = np.array([0.2, 0.4])  # ⟨X⟩ and ⟨Y⟩ at the start of each period


def limit_cycle(drive: Any) -> Any:
    """⟨X⟩ and ⟨Y⟩ at each phase."""
    static = (np.kron(Z, ONE) + np.kron(ONE, Z)) / 2 + 0.4 * np.kron(X, X)
    H = [static, (np.kron(X, ONE), tj.Cosine(drive[0], 1.0, drive[1]))]
    model = tj.Model(H, [np.sqrt(2) * np.kron(ONE, LOWER)], dims=(2, 2))
    states = tj.steady_state(tj.model_tensors(model, np.diag([0, 1]), GRID, 24))
    return jnp.einsum("aij,pji->pa", np.array([X, Y]), states).real


def loss(drive: Any) -> tuple[Any, Any]:
    cycle = limit_cycle(drive)
    return jnp.sum((cycle[0] - TARGET) ** 2), cycle


evaluate, optimizer = jax.jit(jax.value_and_grad(loss, has_aux=True)), optax.adam(0.03, b1=0.7)
drive, cycles = jnp.array([0.03, 1.5]), []
state = optimizer.init(drive)
for _ in range(300):
    (distance, cycle), gradient = evaluate(drive)
    cycles.append(np.asarray(cycle))
    if distance < 1e-7:
        break
    updates, state = optimizer.update(gradient, state)
    drive = optax.apply_updates(drive, updates)
print(f"After {len(cycles)} iterations: amplitude {drive[0]:.4f}, phase {drive[1]:.4f}")
print(f"The cycle begins at {cycles[-1][0].round(4)}, for a target of {TARGET}")

figure, ax = plt.subplots(figsize=(5, 5), layout="constrained")
for label, points in (("first guess", cycles[0]), ("tuned", cycles[-1])):
    ax.plot(*np.vstack([points, points[0]]).T, "o-", markevery=[0], label=label)
ax.plot(*TARGET, "kx", markersize=12, label="target")
ax.set(xlabel="⟨X⟩", ylabel="⟨Y⟩", aspect="equal")
ax.legend()
figure.savefig("tune_drive.png", dpi=80)
assert distance < 1e-6
