"""Optimise the reference of two models, as a product and with correlations."""

import time
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import ttmjax as tj

jax.config.update("jax_enable_x64", True)


def compare(title: str, model: tj.Model, rho0: Any, grid: tj.Grid, memory: int, ax: Any) -> Any:
    """Print each reference's true error and tail, and return the optimum's gains in both."""
    began = time.perf_counter()
    optimum = tj.optimize_reference(model, rho0, grid, memory)
    print(f"\n{title}, in {time.perf_counter() - began:.0f} s: {optimum}")

    d, e = model.dims
    joint, steps = rho0.reshape(d, e, d, e), 100 * grid.period
    references = {
        "initial": np.einsum("iaib->ab", joint),
        "maximally mixed": np.eye(e) / e,
        "free limit": tj.environment_reference(model, rho0, grid, limit=True),
        "held limit": tj.environment_reference(
            model, rho0, grid, hold=np.einsum("iaja->ij", joint), limit=True
        ),
        "optimised": optimum,
    }
    exact, figures = np.asarray(tj.exact(model, rho0, grid, steps).states), {}
    for name, reference in references.items():
        tensors = tj.model_tensors(model, reference, grid, 2 * memory)
        cut = tj.Tensors(tensors.array[:, :memory], grid, tensors.status)
        states = tj.propagate(cut, exact[: memory + 1], steps, throw=False).states
        error = np.linalg.norm(states - exact, "nuc", axis=(1, 2)).max()
        report = tj.diagnose(tensors, memory)
        figures[name] = np.array([error, report.tail])
        print(f"{name:>16}: error {error:.2e}, tail {report.tail:.2e}")
        lags = np.arange(2, 2 * memory + 1)
        ax.semilogy(lags * grid.dt, report.norms.max(axis=0)[1:] / grid.dt**2, label=name)

    began = time.perf_counter()
    correlated = tj.optimize_reference(model, rho0, grid, 1, form="correlated")
    seconds, tensors = (
        time.perf_counter() - began,
        tj.model_tensors(model, correlated, grid, 2 * memory),
    )
    states = tj.solve(model, rho0, grid, steps, memory=1, reference=correlated).states
    error = np.linalg.norm(states - exact, "nuc", axis=(1, 2)).max()
    print(f"      correlated: error {error:.2e} with one tensor; in {seconds:.0f} s: {correlated}")
    assert error < 1e-6
    norms = np.linalg.norm(tensors.array[:, 1:], 2, axis=(2, 3)).max(axis=0)
    ax.semilogy(lags * grid.dt, norms / grid.dt**2, "k", label="correlated")
    ax.axvline(memory * grid.dt, color="grey", linestyle=":")
    ax.set(title=title, xlabel="t - s", ylabel="norm of the kernel K(t, s)", ylim=(1e-17, 1e2))
    gains = figures["initial"] / figures["optimised"]
    print(f"The error falls {gains[0]:.1f} times and the tail {gains[1]:.1f} times.")
    return gains


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
qubits = compare("Two qubits", *tj.models.two_qubits(), tj.Grid(np.pi / 20, 20), 64, left)
driven = tj.models.qubit_and_mode(12, drive_amplitude=1.5)
mode = compare("Driven mode", *driven, tj.Grid(np.pi / 8, 8), 16, right)
left.legend()
figure.savefig("shorten_memory.png", dpi=80)
assert (qubits >= [20, 10]).all() and (mode >= [4, 6]).all()
