"""The example of Pollock and Modi: 100,000 steps of a driven, initially correlated qubit."""

import jax
import numpy as np

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

model, rho0 = tj.models.two_qubits()
grid = tj.Grid(dt=np.pi / 5, period=5)
result = tj.solve(model, rho0, grid, 100_000, tol=1e-6)
exact = tj.exact(model, rho0, grid, 100_000, accuracy=1e-12)

error = np.linalg.norm(result.states - exact.states, "nuc", axis=(1, 2)).max()
print(f"Population of |0> after 100,000 steps: {result.states[-1, 0, 0].real:.8f}")
print(f"Rank of the projector: {result.memory}")
print(f"Largest trace-norm error against the exact solution: {error:.1e}")
print(f"Error reported by solve: {result.error:.1e}")
assert error <= result.error <= 1e-6
