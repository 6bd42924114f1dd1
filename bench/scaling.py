"""Print how time, compilation and memory grow with each size, and the cost of gradients."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import baths
import jax
import numpy as np
import oscillator
import ours
from harness import Job, Timing, measure, print_header, print_row, rounded

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

PAPER_GRID, Z = ours.PAPER_GRID, np.diag([1.0, -1.0])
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


def _planned(build: Callable, point: float, grid: tj.Grid, steps: int, tol: float) -> tuple:
    plan = tj.solve(*build(coupling=point), grid, steps, tol=tol, progress=False).plan
    run = lambda g: tj.solve(*build(coupling=g), grid, steps, plan=plan, observables=[Z])
    return lambda g: run(g).expect.mean(), point


def _reference_loss() -> tuple:
    model, _ = tj.models.two_qubits()
    loss = lambda reference: tj.error_loss(tj.model_tensors(model, reference, PAPER_GRID, 32), 16)
    return loss, tj.TrainableReference.per_phase(np.eye(2) / 2, PAPER_GRID)


_mode = functools.partial(tj.models.qubit_and_mode, 40, drive_amplitude=1.5)
DERIVATIVES = {
    "the paper's model, 100,000 steps": lambda: _planned(
        tj.models.two_qubits, 2.0, PAPER_GRID, 100_000, 1e-6
    ),
    "an undriven 8-level mode, 100,000 steps": lambda: _planned(
        functools.partial(tj.models.qubit_and_mode, 8), 0.4, tj.Grid(0.5), 100_000, 1e-6
    ),
    "the driven 40-level mode, 100,000 periods": lambda: _planned(
        _mode, 0.4, tj.Grid(np.pi / 4, 4), 400_000, 1e-4
    ),
    "`error_loss`, by the reference": _reference_loss,
}


def derivative(case: str, gradient: bool) -> Job:
    function, point = DERIVATIVES[case]()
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


def sizes() -> None:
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
    print(f"\nSingle precision differs from double by {single_precision(48, 100_000):.0e}.")


def large() -> None:
    timing = measure(ours.mode, 0.4, 200)
    print(
        f"\nA 200-level mode takes {rounded(timing.seconds)} s and {timing.peak_mb:,.0f} MB, "
        f"with an error of {timing.error:.0e}."
    )


def _print_run(timing: Timing, *labels: object) -> None:
    costs = rounded(timing.seconds), f"{timing.compile_seconds:.1f}", f"{timing.peak_mb:,.0f}"
    print_row(*labels, *costs, f"{timing.error:.0e}")


def levels() -> None:
    print_header("levels", "damped by", "time (s)", "compile (s)", "peak (MB)", "error")
    for d in 30, 300:
        for name, job in ("a jump", oscillator.with_a_jump), ("a bath", oscillator.in_a_bath):
            _print_run(measure(job, d, 2), d, name)


def heom() -> None:
    print_header("levels in the start", "solver", "time (s)", "compile (s)", "peak (MB)", "error")
    for filled in 2, 60:
        for name, job in ("ttmjax", oscillator.in_a_bath), ("QuTiP", oscillator.by_qutip):
            _print_run(measure(job, 60, filled), filled, name)


def hierarchy() -> None:
    print_header("operators", "time (s)", "for each (µs)", "peak (MB)")
    for depth, count in (5, 11_628), (6, 38_760), (7, 116_280):
        timing = measure(baths.large, depth)
        costs = timing.seconds, 1e6 * timing.seconds / count, timing.peak_mb
        print_row(f"{count:,}", *map(rounded, costs))


def _print_costs(case: str, value: Timing, both: Timing) -> None:
    times = map(rounded, (value.seconds, both.seconds, both.seconds / value.seconds))
    compiles = f"{value.compile_seconds:.1f} → {both.compile_seconds:.1f}"
    print_row(case, *times, compiles, f"{value.peak_mb:,.0f} → {both.peak_mb:,.0f}")


def gradients() -> None:
    print_header(
        "derivative", "value (s)", "with gradient (s)", "ratio", "compile (s)", "peak (MB)"
    )
    for case in DERIVATIVES:
        _print_costs(case, *(measure(derivative, case, gradient) for gradient in (False, True)))
    value = measure(baths.dephasing, "value")
    for mode, name in ("reverse", "`grad`"), ("forward", "`jacfwd`"):
        case = f"an Ohmic bath, by strength and temperature, with {name}"
        _print_costs(case, value, measure(baths.dephasing, mode))


if __name__ == "__main__":
    sections = {f.__name__: f for f in (sizes, large, levels, heom, hierarchy, gradients)}
    for name in sys.argv[1:] or sections:
        sections[name]()
