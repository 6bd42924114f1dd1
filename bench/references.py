"""The memory that a tail of 1e-4 needs with product and with correlated references.

Times are CPU seconds to find each reference, compilation included. Run: python bench/references.py
"""

import time
from collections.abc import Callable

import jax
import numpy as np

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

TAIL, LAGS = 1e-4, 72


def memory_needed(tensors: tj.Tensors) -> int | None:
    """The least m from which on the norms at lags m + 1 to 2m add up to less than `TAIL`."""
    norms, period = np.linalg.norm(tensors.array, 2, axis=(2, 3)), tensors.grid.period

    def tail(m: int) -> float:
        lags = np.arange(m + 1, 2 * m + 1)
        return max(norms[(k - lags) % period, lags - 1].sum() for k in range(period))

    passing = np.array([tail(m) < TAIL for m in range(1, tensors.memory // 2 + 1)])
    return (
        int(len(passing) - np.argmin(np.append(passing[::-1], False)) + 1) if passing[-1] else None
    )


def report(model: tj.Model, grid: tj.Grid, name: str, find: Callable, **options: object) -> int:
    began = time.process_time()
    reference = find()
    seconds = time.process_time() - began
    memory = memory_needed(tj.model_tensors(model, reference, grid, LAGS, **options))
    more = ""
    if getattr(reference, "exact_steps", 0):
        more = f", {reference.exact_steps} exact steps, norm {reference.reference.norm:.2f}"
    print(
        f"{name:>22}: memory {memory or f'> {LAGS // 2}'}, found in {seconds:.1f} s{more}",
        flush=True,
    )
    return memory or LAGS // 2 + 1


def driven_mode() -> float:
    model, rho0 = tj.models.qubit_and_mode(12, drive_amplitude=1.5)
    grid = tj.Grid(np.pi / 8, 8)
    optimum = lambda memory, **options: tj.optimize_reference(
        model, rho0, grid, memory, progress=False, **options
    )
    products = {
        "initial": lambda: np.diag(np.eye(12)[0]),
        "limit cycle": lambda: tj.environment_reference(model, rho0, grid, limit=True),
        "optimised for the tail": lambda: optimum(24, tail_weight=30.0),
    }
    print("Driven mode, dt = π/8")
    best = min(report(model, grid, *item) for item in products.items())
    return best / report(model, grid, "correlated", lambda: optimum(1, form="correlated"))


def spin_boson() -> float:
    density = tj.densities.DrudeLorentz(0.1, 1.0)
    (model, rho0), grid = tj.models.spin_boson(density=density, temperature=1.0), tj.Grid(0.25)
    print("Spin-boson model, dt = 0.25, hierarchy converged to 1e-3")
    found = []

    def find() -> object:
        options = dict(form="correlated", tol=1e-3, progress=False)
        found.append(tj.optimize_reference(model, rho0, grid, 1, **options))
        return found[0]

    correlated = report(model, grid, "correlated", find)
    plan = found[0].reference.plan
    return report(model, grid, "equilibrium", lambda: None, plan=plan, throw=False) / correlated


if __name__ == "__main__":
    ratios = {"driven mode": driven_mode(), "spin-boson": spin_boson()}
    print("The memory is shorter by", {name: round(ratio, 1) for name, ratio in ratios.items()})
