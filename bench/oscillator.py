"""A weakly damped ladder of many levels over ten steps, in ttmjax and in QuTiP's HEOM solver."""

from collections.abc import Callable

import numpy as np
from baths import forget, library
from harness import Job

DT, STEPS, TOL, RATE = 0.25, 10, 1e-3, 0.01
REORGANIZATION, CUTOFF, TEMPERATURE = 1e-3, 1.0, 1.0


def _problem(d: int, filled: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """H, the coupling, and an even superposition of the lowest `filled` levels."""
    ket = (np.arange(d) < filled) / filled**0.5
    return np.diag(np.arange(d) / 1.0), np.eye(d, k=1) + np.eye(d, k=-1), np.outer(ket, ket)


def _heom(d: int, filled: int, terms: int, depth: int, tol: float, method: str) -> np.ndarray:
    import qutip
    from qutip.solver.heom import HEOMSolver

    H, V, rho0 = (qutip.Qobj(matrix).to("csr") for matrix in _problem(d, filled))
    environment = qutip.DrudeLorentzEnvironment(TEMPERATURE, REORGANIZATION, CUTOFF)
    bath, delta = environment.approximate("pade", terms, compute_delta=True)
    generator = qutip.liouvillian(H) + qutip.system_terminator(V, delta)
    options = dict(progress_bar=False, method=method, atol=tol, rtol=tol, nsteps=10**6)
    run = HEOMSolver(generator, (bath, V), depth, options=options).run(
        rho0, DT * np.arange(STEPS + 1)
    )
    return np.array([state.full() for state in run.states])


def _distance(states: np.ndarray, truth: np.ndarray) -> float:
    """The truth may have fewer levels, if the others stay empty."""
    spare = (0, states.shape[-1] - truth.shape[-1])
    return np.abs(np.linalg.eigvalsh(states - np.pad(truth, ((0, 0), spare, spare)))).sum(-1).max()


def _from_converged(d: int, filled: int) -> Callable[[np.ndarray], float]:
    truth = lambda: _heom(min(d, filled + 10), filled, 3, 3, 1e-9, "dop853")
    return lambda states: _distance(np.asarray(states), truth())


def in_a_bath(d: int, filled: int) -> Job:
    """The fit, the search and its checks are part of each call."""
    tj, (H, V, rho0) = library(), _problem(d, filled)

    def run() -> np.ndarray:
        forget()
        bath = tj.Bath(V, tj.densities.DrudeLorentz(REORGANIZATION, CUTOFF), TEMPERATURE)
        return tj.solve(tj.Model(H, baths=bath), rho0, tj.Grid(DT), STEPS, tol=TOL).states

    return Job(run, _from_converged(d, filled))


def by_qutip(d: int, filled: int) -> Job:
    """One run, with the cheapest settings that were found to meet the tolerance."""
    run = lambda: _heom(d, filled, 0, 1, 1e-6, "vern7")
    return Job(run, _from_converged(d, filled), compiles=False)


def with_a_jump(d: int, filled: int) -> Job:
    """Only the lowest two levels fill, so the answer is that of a decaying qubit."""
    tj, (H, _, rho0) = library(), _problem(d, filled)
    model, t = tj.Model(H, [RATE**0.5 * np.eye(d, k=1)], dims=(d, 1)), DT * np.arange(STEPS + 1)
    upper, coherence = np.exp(-RATE * t) / 2, np.exp((1j - RATE / 2) * t) / 2
    truth = np.array([[1 - upper, coherence], [coherence.conj(), upper]]).transpose(2, 0, 1)
    run = lambda: tj.solve(model, rho0, tj.Grid(DT), STEPS, tol=TOL).states
    return Job(run, lambda states: _distance(np.asarray(states), truth))
