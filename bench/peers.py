"""The benchmark problems in QuTiP, dynamiqs and NumPy.

Run this file to try each peer's methods and tolerances; the defaults below are the fastest of
them that meet the accuracy target.
"""

import math
from typing import Any

import numpy as np
import problems
from harness import Job, measure, print_header, print_row, rounded


def numpy_loop(d: int, steps: int) -> Job:
    run, _ = problems.numpy_loop(problems.stationary_maps(d), steps)
    return Job(run, lambda _: 0.0, compiles=False)


def ttmsolve(d: int, steps: int) -> Job:
    import qutip
    from qutip.solver.nonmarkov import transfertensor

    maps, short = problems.stationary_maps(d), 2000
    swap = np.arange(d * d).reshape(d, d).T.ravel()
    columns = [np.eye(d * d), *maps[:, swap][:, :, swap]]
    supers = [qutip.Qobj(matrix, dims=[[[d], [d]]] * 2, superrep="super") for matrix in columns]
    # Only propagation is timed, so the tensors are made once.
    tensors = transfertensor._generatetensors(supers, 0.0)
    transfertensor._generatetensors = lambda *_: tensors
    run = lambda: transfertensor.ttmsolve(supers, qutip.fock_dm(d, 0), np.arange(short + 1.0))
    error = lambda result: problems.stationary_error(maps, [s.full() for s in result.states])
    return Job(run, error, steps / short, compiles=False)


def _mesolve(
    operators: tuple, times: np.ndarray, method: str, tolerance: float, layout: str
) -> Any:
    import qutip

    e = len(operators[0]) // 2
    static, drive, jump, start = (qutip.Qobj(o, dims=[[2, e]] * 2) for o in operators)
    options = {"method": method, "atol": tolerance, "rtol": tolerance, "nsteps": 10**6}
    result = qutip.mesolve(
        [static.to(layout), [drive.to(layout), lambda t: math.cos(2 * t)]],
        start,
        times,
        [jump.to(layout)],
        options=options | {"normalize_output": False},
    )
    return result.states


def _system_states(states: list) -> np.ndarray:
    return np.array([problems.reduced(state.full()) for state in states])


def mesolve_paper(
    steps: int, method: str = "vern7", tolerance: float = 1e-6, layout: str = "dense"
) -> Job:
    import qutip  # noqa: F401  (imported before the clock starts)

    operators = (*problems.paper_operators(), problems.PAPER_STATE)
    run = lambda: _mesolve(
        operators, problems.PAPER_DT * np.arange(steps + 1), method, tolerance, layout
    )
    error = lambda states: problems.distance(_system_states(states), problems.paper_states(steps))
    return Job(run, error, compiles=False)


def mesolve_mode(
    coupling: float,
    periods: int,
    method: str = "vern7",
    tolerance: float = 1e-4,
    layout: str = "dia",
) -> Job:
    """The peer saves only once a period. Past 30 periods its time is scaled."""
    import qutip  # noqa: F401  (imported before the clock starts)

    times = np.pi * np.arange(min(periods, 30) + 1)
    run = lambda: _mesolve(problems.mode_operators(coupling), times, method, tolerance, layout)
    truth = lambda: problems.mode_states(coupling)[:: problems.MODE_PERIOD]
    error = lambda states: problems.distance(_system_states(states), truth())
    return Job(run, error, periods / (len(times) - 1), compiles=False)


def _fluctuator(layout: str) -> tuple[Any, list, Any]:
    import qutip

    H, jumps, start = problems.fluctuator_operators()
    convert = lambda matrix: qutip.Qobj(matrix, dims=[[2, 16]] * 2).to(layout)
    return convert(H), list(map(convert, jumps)), convert(start).to("dense")


def mesolve_fluctuator(method: str = "tsit5", tolerance: float = 1e-4, layout: str = "dia") -> Job:
    """The run never settles. A 200th of it is timed."""
    import qutip

    H, jumps, start = _fluctuator(layout)
    times = np.arange(0, problems.FLUCTUATOR_STEPS / 200 + 1, problems.FLUCTUATOR_EVERY)
    options = {"method": method, "atol": tolerance, "rtol": tolerance, "nsteps": 10**6}
    run = lambda: qutip.mesolve(H, start, times, jumps, options=options).states
    error = lambda states: problems.distance(_system_states(states), problems.fluctuator_truth())
    return Job(run, error, 200, compiles=False)


def exponential_fluctuator() -> Job:
    return Job(problems.fluctuator_states, lambda _: 0.0, compiles=False)


def steadystate_fluctuator() -> Job:
    import qutip

    H, jumps, _ = _fluctuator("csr")
    error = lambda state: problems.distance(_system_states([state]), problems.fluctuator_limit())
    return Job(lambda: qutip.steadystate(H, jumps), error, compiles=False)


def dynamiqs_paper(
    steps: int,
    members: int = 0,
    method: str = "Dopri8",
    tolerance: float = 8e-8,
    vectorized: bool = False,
) -> Job:
    """With `members`, that many of the couplings in one batch, scaled to all of them."""
    import dynamiqs as dq
    import jax
    import jax.numpy as jnp

    dq.set_precision("double")
    couplings = problems.COUPLINGS[:: 1024 // members] if members else np.array([2.0])
    free, _, jump = problems.paper_operators(0.0)
    coupled, drive, _ = problems.paper_operators(1.0)
    integrator = getattr(dq.method, method)(rtol=tolerance, atol=tolerance, max_steps=10**9)

    @jax.jit
    def run(g: Any) -> Any:
        static = dq.asqarray(free + g[..., None, None] * (coupled - free))
        H = static + dq.modulated(lambda t: g * jnp.cos(2 * t), drive)
        times = problems.PAPER_DT * np.arange(steps + 1)
        paulis = [np.kron(pauli, problems.ONE) for pauli in (problems.X, problems.Y, problems.Z)]
        options = dict(method=integrator, save_states=False, progress_meter=False)
        return dq.mesolve(
            H, [jump], problems.PAPER_STATE, times, exp_ops=paulis, vectorized=vectorized, **options
        ).expects

    def error(expect: Any) -> float:
        states = problems.from_paulis(np.reshape(expect, (len(couplings), 3, -1)))
        truths = {k: problems.paper_states(steps, couplings[k]) for k in (0, -1)}
        return max(problems.distance(states[k], truth) for k, truth in truths.items())

    return Job(
        lambda: run(couplings if members else couplings[0]), error, 1024 / members if members else 1
    )


def period_propagator(steps: int) -> Job:
    error = lambda states: problems.distance(states, problems.paper_states(steps))
    return Job(lambda: problems.paper_states(steps, tolerance=1e-8), error, compiles=False)


def period_propagators(members: int = 32) -> Job:
    couplings = problems.COUPLINGS[:: 1024 // members]
    run = lambda: [problems.paper_states(1000, coupling, 1e-8) for coupling in couplings]
    error = lambda runs: problems.distance(runs[-1], problems.paper_states(1000, couplings[-1]))
    return Job(run, error, 1024 / members, compiles=False)


if __name__ == "__main__":
    print_header("peer", "settings", "time (s)", "error")
    methods = ("adams", "dop853", "tsit5", "vern7", "vern9")
    trials: list[tuple] = [(mesolve_paper, 1000, m, t) for m in methods for t in (1e-6, 1e-8)]
    trials += [(mesolve_paper, 1000, "vern7", 1e-6, layout) for layout in ("csr", "dia")]
    trials += [(mesolve_mode, 0.4, 10, m, t) for m in methods for t in (1e-4, 1e-6)]
    trials += [(mesolve_mode, 0.4, 10, "vern7", 1e-4, "csr")]
    trials += [(mesolve_fluctuator, m, 1e-4, x) for m in (*methods, "bdf") for x in ("csr", "dia")]
    trials += [
        (dynamiqs_paper, 1000, members, method, tolerance, vectorized)
        for members in (0, 4, 16, 64)
        for method, tolerance in (("Tsit5", 5e-8), ("Dopri8", 8e-8))
        for vectorized in (False, True)
    ]
    for job, *settings in trials:
        timing = measure(job, *settings)
        print_row(job.__name__, settings, rounded(timing.seconds), f"{timing.error:.1e}")
