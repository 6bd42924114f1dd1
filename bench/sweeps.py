"""The benchmark problems that are batches or gradients with baths, in ttmjax and QuTiP's HEOM."""

from collections.abc import Callable
from typing import Any

import numpy as np
import problems
from baths import UP, X, Z, library
from harness import Job

# J = 0.04 ω exp(-ω / 4) on σz at T = 0.3, under H = (σx + σz) / 2 + A cos(2t) σx.
STRENGTH, CUTOFF, TEMPERATURE = 0.04, 4.0, 0.3
DT, STEPS = np.pi / 8, 96
# A quantum dot at 4 K, in ps, driven at its shifted line by a Gaussian pulse with a FWHM of 1 ps.
EXCITON, DOT_TEMPERATURE = np.diag([0.0, 1]), 0.5236
SHIFT, WIDTH = 0.027 * 2.2**3 * np.sqrt(np.pi) / 4, 1 / np.sqrt(8 * np.log(2))
AREAS, DOT_TIMES = np.linspace(0.2, 10, 50) * np.pi, np.linspace(0, 6, 13)
# The members whose errors are measured, as parts of the batch.
CHECKED = np.array([0, 0.5, 1])
PULSE_TIMES = np.linspace(0, 10, 41)
PULSE = 0.5 * np.cos(PULSE_TIMES[1:])
# Six sites in a row, each with a Drude-Lorentz bath of two terms, and the start on the first.
SITES = np.eye(6)
CHAIN = np.diag([1.0, 0.4, 0.8, 0.2, 0.6, 0]) + 0.5 * (np.eye(6, k=1) + np.eye(6, k=-1))
CHAIN_DT, CHAIN_STEPS = 1.0, 400


def amplitudes(members: int) -> np.ndarray:
    return np.linspace(0.1, 1, members)


def phonons(w: Any) -> Any:
    return 0.027 * np.pi * w**3 * np.e ** -((w / 2.2) ** 2)


def ohmic_bath() -> Any:
    tj = library()
    return tj.Bath(Z, tj.densities.Ohmic(STRENGTH, CUTOFF), TEMPERATURE)


def driven(amplitude: Any, method: str = "auto", **how: Any) -> Any:
    tj = library()
    H = [(X + Z) / 2, (X, tj.Cosine(amplitude, 2.0))]
    model = tj.Model(H, baths=ohmic_bath(), bath_method=method)
    return tj.solve(model, UP, tj.Grid(DT, 8), STEPS, **how)


def dot(area: Any, method: str = "auto", **how: Any) -> Any:
    tj = library()
    pulse = tj.Pulse(area / np.sqrt(2 * np.pi) / WIDTH, center=2.0, width=WIDTH)
    bath = tj.Bath(EXCITON, phonons, DOT_TEMPERATURE)
    model = tj.Model([SHIFT * EXCITON, (X / 2, pulse)], baths=bath, bath_method=method)
    return tj.solve(model, UP, tj.Grid.from_times(DOT_TIMES), len(DOT_TIMES) - 1, **how)


def _checked(values: Any) -> np.ndarray:
    return np.asarray(values)[np.round(CHECKED * (len(values) - 1)).astype(int)]


@problems.shared
def truth(name: str) -> np.ndarray:
    """The checked members on our hierarchy, at a twentieth of the tolerance."""
    solve, values, tol = dict(driven=(driven, amplitudes(3), 5e-5), dot=(dot, AREAS, 1e-4))[name]
    return np.array([solve(value, "hierarchy", tol=tol).states for value in _checked(values)])


def _error(name: str, states: np.ndarray) -> float:
    return max(map(problems.distance, states, truth(name)))


def ours_amplitudes(members: int) -> Job:
    """On the plan that `sweep(tol=)` made, with each member's checks."""
    import jax

    tj, values = library(), amplitudes(members)
    values[round(CHECKED[1] * (members - 1))] = amplitudes(3)[1]
    plan = tj.sweep(driven, amplitudes(64), tol=1e-3, progress=False).plan

    def error(results: Any) -> float:
        assert not results.status.any()
        return _error("driven", _checked(results.states))

    member = jax.jit(lambda amplitude: driven(amplitude, plan=plan))  # so that it is traced once
    return Job(lambda: tj.sweep(member, values, progress=False), error)


def ours_areas() -> Job:
    def error(results: Any) -> float:
        assert not results.status.any()
        return _error("dot", _checked(results.states))

    return Job(lambda: library().sweep(dot, AREAS, tol=2e-3, progress=False), error)


def _heom(
    static: np.ndarray, drive: Callable, bath: tuple, depth: int, times: np.ndarray, **options: Any
) -> Callable[[np.ndarray], np.ndarray]:
    """One solver serves all members, through the arguments of its drive."""
    import qutip
    from qutip.solver.heom import HEOMSolver

    H = qutip.QobjEvo([qutip.Qobj(static), [qutip.Qobj(X), drive]], args={"size": 0.0})
    solver = HEOMSolver(H, bath, depth, options={"progress_bar": False, **options})
    one = lambda size: solver.run(qutip.Qobj(UP), times, args={"size": size}).states
    return lambda sizes: np.array([[state.full() for state in one(size)] for size in sizes])


def _fitted(environment: Any, times: np.ndarray, terms: int) -> Any:
    return environment.approximate("espira-I", times, Nr=terms)[0]


def qutip_amplitudes(members: int, terms: int = 5, depth: int = 2, tolerance: float = 1e-5) -> Job:
    """Three members are timed, without the fit and the making of the solver."""
    import qutip

    environment = qutip.OhmicEnvironment(TEMPERATURE, STRENGTH, CUTOFF, 1)
    bath = _fitted(environment, np.linspace(0, 12, 400), terms), qutip.Qobj(Z)
    drive, times = lambda t, size: size * np.cos(2 * t), DT * np.arange(STEPS + 1)
    run = _heom((X + Z) / 2, drive, bath, depth, times, rtol=tolerance, atol=tolerance / 100)
    error = lambda states: _error("driven", states)
    return Job(lambda: run(amplitudes(3)), error, members / 3, compiles=False)


def qutip_areas(terms: int = 4, depth: int = 2, tolerance: float = 1e-5, few: bool = False) -> Job:
    def run() -> np.ndarray:
        import qutip

        environment = qutip.BosonicEnvironment.from_spectral_density(
            phonons, wMax=12, T=DOT_TEMPERATURE
        )
        bath = _fitted(environment, np.linspace(0, 6, 200), terms), qutip.Qobj(EXCITON)
        height = 1 / np.sqrt(8 * np.pi) / WIDTH
        drive = lambda t, size: size * height * np.exp(-(((t - 2) / WIDTH) ** 2) / 2)
        options = dict(rtol=tolerance, atol=tolerance / 100, max_step=WIDTH)
        solve = _heom(SHIFT * EXCITON, drive, bath, depth, DOT_TIMES, **options)
        return solve(_checked(AREAS)) if few else _checked(solve(AREAS))

    return Job(run, lambda states: _error("dot", states), compiles=False)


def pulse(gradient: bool, checked: bool = True) -> Job:
    """⟨σz⟩, with its error if `checked`, after a pulse of 40 steps, on a plan for 1e-3."""
    import jax

    tj = library()

    def solved(values: Any, **how: Any) -> Any:
        H = [Z / 2, (X / 2, tj.PiecewiseConstant(PULSE_TIMES, values))]
        model, grid = tj.Model(H, baths=ohmic_bath()), tj.Grid.from_times(PULSE_TIMES)
        return tj.solve(model, UP, grid, len(PULSE), observables=[Z], **how)

    plan = solved(PULSE, tol=1e-3).plan

    def with_error(values: Any) -> tuple:
        result = solved(values, plan=plan)
        return result.expect[0, -1].real, result.error if checked else None

    function = jax.jit(jax.value_and_grad(with_error, has_aux=True) if gradient else with_error)
    return Job(lambda: jax.block_until_ready(function(PULSE)))


def _chain_baths() -> list:
    import qutip

    terms = qutip.DrudeLorentzEnvironment(1.0, 0.05, 1.0).approximate("pade", Nk=1)
    return [(terms, qutip.Qobj(np.diag(site))) for site in SITES]


def _chain_solve(**how: Any) -> Any:
    tj = library()
    model = tj.Model(CHAIN, baths=_chain_baths())
    return tj.solve(model, np.diag(SITES[0]), tj.Grid(CHAIN_DT), CHAIN_STEPS, **how)


@problems.shared
def chain_states() -> np.ndarray:
    return np.asarray(_chain_solve(tol=1e-3).states)


def _qutip_chain(steps: int) -> Callable[[], np.ndarray]:
    import qutip
    from qutip.solver.heom import HEOMSolver

    options = {"progress_bar": False, "nsteps": 10**6, "rtol": 1e-4, "atol": 1e-6}
    solver = HEOMSolver(qutip.Qobj(CHAIN), _chain_baths(), 4, options=options)
    run = lambda: solver.run(qutip.Qobj(np.diag(SITES[0])), CHAIN_DT * np.arange(steps + 1))
    return lambda: np.array([state.full() for state in run().states])


def ours_chain() -> Job:
    plan = _chain_solve(tol=1e-3).plan
    error = lambda result: problems.distance(result.states, _qutip_chain(8)())
    return Job(lambda: _chain_solve(plan=plan), error)


def qutip_chain(steps: int = 8) -> Job:
    """Scaled to the time at which the run comes within the tolerance of its limit."""
    scale = problems.settled(chain_states(), 1, 1e-3) / steps
    return Job(_qutip_chain(steps), lambda _: 0.0, scale, compiles=False)
