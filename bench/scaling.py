"""Print how time, compilation and memory grow with each size, and the cost of gradients."""

from typing import Any

import jax
import numpy as np
from harness import Job, measure, print_header, print_row, rounded

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

USUAL = dict(steps=100_000, memory=48, period=5, members=0, save_every=1)


def solve(changes: dict[str, int]) -> Job:
    """The paper's model. A longer period keeps dt, and so repeats the drive within it."""
    sizes = USUAL | changes
    grid = tj.Grid(np.pi / 5, sizes["period"])

    def member(coupling: Any) -> Any:
        model, rho0 = tj.models.two_qubits(coupling=coupling)
        options = dict(memory=sizes["memory"], save_every=sizes["save_every"])
        return tj.solve(model, rho0, grid, sizes["steps"], **options).states

    couplings = np.linspace(1.5, 2.5, sizes["members"])
    run = lambda: tj.sweep(member, couplings, progress=False) if len(couplings) else member(2.0)
    return Job(run, lambda states: abs(np.trace(states, axis1=-2, axis2=-1) - 1).max())


def derivative(case: str, gradient: bool) -> Job:
    model, rho0 = tj.models.two_qubits()
    grid, z = tj.Grid(np.pi / 5, 5), np.diag([1.0, -1.0])

    def long_run(coupling: Any) -> Any:
        coupled, _ = tj.models.two_qubits(coupling=coupling)
        return tj.solve(coupled, rho0, grid, 100_000, memory=48, observables=[z]).expect.mean()

    def reference_loss(reference: Any) -> Any:
        return tj.error_loss(tj.model_tensors(model, reference, grid, 32), 16)

    def matrix_free(coupling: Any) -> Any:
        mode, start = tj.models.qubit_and_mode(16, coupling=coupling, drive_amplitude=1.5)
        options = dict(memory=8, observables=[z], method="matrix_free")
        return tj.solve(mode, start, tj.Grid(np.pi / 4, 4), 1000, **options).expect.mean()

    function, point = {
        "100,000 steps, by the coupling": (long_run, 2.0),
        "`error_loss`, by the reference": (
            reference_loss,
            tj.TrainableReference.per_phase(np.eye(2) / 2, grid),
        ),
        "16-level mode, matrix-free, by the coupling": (matrix_free, 0.4),
    }[case]
    compiled = jax.jit(jax.value_and_grad(function) if gradient else function)
    return Job(lambda: compiled(point))


def single_precision(memory: int, steps: int) -> float:
    states = [
        tj.solve(
            *tj.models.two_qubits(precision=p), tj.Grid(np.pi / 5, 5), steps, memory=memory
        ).states
        for p in ("single", "double")
    ]
    return np.linalg.svd(np.subtract(*states), compute_uv=False).sum(-1).max()


if __name__ == "__main__":
    print_header("change", "time (s)", "compile (s)", "peak (MB)", "trace error")
    for changes in (
        {},
        {"steps": 10**6},
        {"memory": 480},
        {"period": 50},
        {"steps": 1000, "members": 1024},
        {"steps": 1000, "members": 10_240},
        {"steps": 10**7, "save_every": 10**4},
        {"steps": 10**8, "save_every": 10**5},
        {"steps": 10**8, "save_every": 200},
    ):
        timing = measure(solve, changes)
        label = ", ".join(f"{name} {value:,}" for name, value in changes.items()) or "none"
        costs = rounded(timing.seconds), f"{timing.compile_seconds:.1f}", f"{timing.peak_mb:,.0f}"
        print_row(label, *costs, f"{timing.error:.0e}")

    print_header(
        "derivative", "value (s)", "with gradient (s)", "ratio", "compile (s)", "peak (MB)"
    )
    for case in (
        "100,000 steps, by the coupling",
        "`error_loss`, by the reference",
        "16-level mode, matrix-free, by the coupling",
    ):
        value, both = (measure(derivative, case, gradient) for gradient in (False, True))
        times = map(rounded, (value.seconds, both.seconds, both.seconds / value.seconds))
        compiles = f"{value.compile_seconds:.1f} → {both.compile_seconds:.1f}"
        print_row(case, *times, compiles, f"{value.peak_mb:,.0f} → {both.peak_mb:,.0f}")
    print(f"\nSingle precision differs from double by {single_precision(48, 100_000):.0e}.")
