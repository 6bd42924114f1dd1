"""The benchmark problems in ttmjax."""

from typing import Any

import jax
import numpy as np
import peers
import problems
from harness import Job

import ttmjax as tj

jax.config.update("jax_enable_x64", True)

PAPER_GRID = tj.Grid(problems.PAPER_DT, period=5)


def propagate(d: int, steps: int) -> Job:
    maps = problems.stationary_maps(d)
    tensors = tj.transfer_tensors(tj.Maps.from_superoperators(maps, tj.Grid(0.5), stacking="row"))
    start = np.diag(np.eye(d)[0])
    run = lambda: tj.propagate(tensors, start, steps).states
    return Job(run, lambda states: problems.stationary_error(maps, states))


def paper(steps: int, solver: str = "solve") -> Job:
    run = lambda: getattr(tj, solver)(*tj.models.two_qubits(), PAPER_GRID, steps).states
    return Job(run, lambda states: problems.distance(states, problems.paper_states(steps)))


def _member(coupling: Any) -> Any:
    model, rho0 = tj.models.two_qubits(coupling=coupling)
    options = dict(memory=40, reference=np.eye(2) / 2, accuracy=1e-5)
    return tj.solve(model, rho0, PAPER_GRID, 1000, **options).states


def batch() -> Job:
    def error(states: Any) -> float:
        truths = {k: problems.paper_states(1000, problems.COUPLINGS[k]) for k in range(0, 1024, 93)}
        return max(problems.distance(states[k], truth) for k, truth in truths.items())

    return Job(lambda: tj.sweep(_member, problems.COUPLINGS, progress=False), error)


def mode() -> Job:
    period = problems.MODE_PERIOD

    def run() -> Any:
        model, rho0 = tj.models.qubit_and_mode(problems.MODE_LEVELS, drive_amplitude=1.5)
        grid = tj.Grid(problems.MODE_DT, period)
        return tj.solve(model, rho0, grid, period * problems.MODE_PERIODS, tol=1e-4).states

    def error(states: Any) -> float:
        # After 100 periods the true state is on its limit cycle.
        truth = peers.mode_truth(100)
        late = problems.distance(states[-period:], truth[-period:])
        return max(problems.distance(states, truth), late)

    return Job(run, error)


def matrix_product(size: int = 2048) -> Job:
    matrix = jax.numpy.ones((size, size))
    return Job(lambda: matrix @ matrix)
