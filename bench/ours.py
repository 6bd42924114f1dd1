"""The benchmark problems in ttmjax."""

from typing import Any

import jax
import numpy as np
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


def batch() -> Job:
    """On the plan that `sweep(tol=)` made."""

    def solved(coupling: Any, **how: Any) -> tj.Solution:
        return tj.solve(*tj.models.two_qubits(coupling=coupling), PAPER_GRID, 1000, **how)

    plan = tj.sweep(solved, problems.COUPLINGS, tol=1e-6, progress=False).plan
    member = jax.jit(lambda coupling: solved(coupling, plan=plan))  # so that it is traced once

    def error(results: tj.Solution) -> float:
        assert (results.status == tj.Status.OK).all()
        truths = {k: problems.paper_states(1000, problems.COUPLINGS[k]) for k in range(0, 1024, 93)}
        return max(problems.distance(results.states[k], truth) for k, truth in truths.items())

    return Job(lambda: tj.sweep(member, problems.COUPLINGS, progress=False), error)


def mode(coupling: float, levels: int = problems.MODE_LEVELS) -> Job:
    period = problems.MODE_PERIOD

    def run() -> Any:
        model, rho0 = tj.models.qubit_and_mode(levels, coupling=coupling, drive_amplitude=1.5)
        grid, steps = tj.Grid(problems.MODE_DT, period), period * problems.MODE_PERIODS
        return tj.solve(model, rho0, grid, steps, tol=1e-4, progress=False).states

    def error(states: Any) -> float:
        truth = problems.mode_states(coupling)
        late = problems.distance(states[-period - 1 :], truth[-period:])
        return max(problems.distance(states, truth), late)

    return Job(run, error)


def fluctuator(steady: bool = False) -> Job:
    H, jumps, start = problems.fluctuator_operators()
    problem = lambda: (tj.Model(H, jumps, dims=(2, 16)), start, tj.Grid(1.0))
    if steady:
        run = lambda: tj.equilibrate(*problem(), tol=1e-4, progress=False).states
        return Job(run, lambda states: problems.distance(states, problems.fluctuator_limit()))
    options = dict(tol=1e-4, save_every=problems.FLUCTUATOR_EVERY, progress=False)
    run = lambda: tj.solve(*problem(), problems.FLUCTUATOR_STEPS, **options).states
    return Job(run, lambda states: problems.distance(states, problems.fluctuator_truth()))


def matrix_product(size: int = 2048) -> Job:
    matrix = jax.numpy.ones((size, size))
    return Job(lambda: matrix @ matrix)
