"""A two-dimensional spectrum and a photon's G1, against QuTiP. Run: python bench/multitime.py

Both solvers get the same expansion of each bath, and the same error target, as a part of the peak.
The truth is QuTiP's on a deeper hierarchy.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from types import ModuleType

import numpy as np
import qutip as qt
from harness import Job, measure, print_header, print_row, rounded
from qutip.solver.heom import HEOMSolver
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

CM = 0.188365  # 1 cm⁻¹ in rad/ps
UP, ONE = np.array([[0, 0], [1.0, 0]]), np.eye(2)

# A dimer at 77 K with a Drude bath on each site, in rad/ps and ps.
SITES = np.array([np.kron(UP, ONE), np.kron(ONE, UP)])
NUMBERS, HOP = SITES @ SITES.swapaxes(1, 2), SITES[0] @ SITES[1].T
DIMER, RAISING = 100 * CM * (NUMBERS[0] - NUMBERS[1] + HOP + HOP.T), SITES[0] - 0.2 * SITES[1]
REORGANIZATION, CUTOFF, TEMPERATURE = 35 * CM, 20.0, 53.5 * CM
OMEGA, WAITS, WAIT = np.linspace(-400, 400, 64) * CM, np.arange(10), 0.1

# An emitter with a damped vibration, after a π pulse.
STEPS, DT, DECAY, CENTRE, WIDTH, VIBRATION = 200, 0.25, 0.1, 1.5, 0.25, (0.8, 1.0, 2.0)
AREA = np.sqrt(np.pi / 2) / WIDTH


def library() -> tuple[ModuleType, ModuleType]:
    """QuTiP's jobs run without JAX."""
    import jax

    import ttmjax

    jax.config.update("jax_enable_x64", True)
    return jax, ttmjax


def judge(truth: Callable[[], np.ndarray]) -> Callable[[np.ndarray], float]:
    def error(found: np.ndarray) -> float:
        expected = truth()
        return abs(np.asarray(found) - expected).max() / abs(expected).max()

    return error


def dimer_baths() -> list[tuple[qt.ExponentialBosonicEnvironment, qt.Qobj]]:
    drude = qt.DrudeLorentzEnvironment(TEMPERATURE, REORGANIZATION, CUTOFF).approximate("pade", 1)
    return [(drude, qt.Qobj(number)) for number in NUMBERS]


def dimer_by_qutip(depth: int, rtol: float, blocks: bool) -> np.ndarray:
    """Sparse factors at each frequency, forward and backward, and one run through the waits.

    With `blocks`, each stage keeps only the entries that the number of excitations allows.
    """
    solver = HEOMSolver(qt.Qobj(DIMER), dimer_baths(), depth)
    generator = sparse.csr_array(solver.rhs(0).to("csr").data_as("csr_matrix"))
    count, quanta = generator.shape[0] // 16, np.diag(NUMBERS.sum(axis=0))
    ket, bra = (np.tile(side, count) for side in (np.tile(quanta, 4), np.repeat(quanta, 4)))
    stages = (ket == 1) & (bra == 0), (ket == bra) & (ket < 2), ket == bra + 1
    first, second, third = (np.flatnonzero(stage | (not blocks)) for stage in stages)
    lifted = lambda matrix: sparse.kron(sparse.identity(count), matrix, "csr")
    commutator = lambda a: lifted(np.kron(np.eye(4), a) - np.kron(a.T, np.eye(4)))
    source = np.pad(RAISING.ravel("F"), (0, 16 * count - 16)).astype(complex)

    def transform(matrix: sparse.sparray, vector: np.ndarray) -> np.ndarray:
        one = sparse.identity(len(vector), format="csc")
        factors = (splu(-1j * w * one - matrix.tocsc(), "MMD_AT_PLUS_A") for w in OMEGA)
        return np.stack([factor.solve(vector) for factor in factors], axis=1)

    states = transform(generator[first][:, first], (source * stages[0])[first])
    states = commutator(RAISING.T)[second][:, first] @ states
    probes = transform(generator[third][:, third].T, source[third]).T
    probes, waiting = probes @ commutator(RAISING)[third][:, second], generator[second][:, second]
    slope = lambda _, y: (waiting @ y.reshape(states.shape)).ravel()
    times, atol = WAIT * WAITS, rtol * abs(states).max() / 100
    run = solve_ivp(slope, times[[0, -1]], states.ravel(), t_eval=times, rtol=rtol, atol=atol)
    waited = run.y.T.reshape(len(times), *states.shape)
    # The rephasing state is the adjoint of the other, which spares a second run.
    mirror = np.arange(16 * count).reshape(count, 4, 4).swapaxes(1, 2).ravel()
    echo = waited[:, np.searchsorted(second, mirror[second])].conj()
    return np.stack([(probes @ rows).transpose(2, 0, 1) for rows in (echo, waited)])


dimer_error = judge(functools.partial(dimer_by_qutip, 7, 1e-6, True))


def dimer_theirs(*sizes: float) -> Job:
    return Job(functools.partial(dimer_by_qutip, *sizes), dimer_error, compiles=False)


def dimer_ours() -> Job:
    jax, tj = library()
    baths = dimer_baths()
    arguments = np.eye(4)[0], RAISING, tj.Grid(WAIT), OMEGA, WAITS, OMEGA
    plan = tj.spectrum_2d(tj.Model(DIMER, baths=baths), *arguments, tol=1e-3).plan

    @jax.jit
    def run(H: jax.Array) -> tuple[jax.Array, ...]:
        found = tj.spectrum_2d(tj.Model(H, baths=baths), *arguments, plan=plan)
        return found.rephasing, found.nonrephasing, found.error

    return Job(lambda: run(DIMER), lambda result: dimer_error(np.stack(result[:2])))


def vibration() -> qt.ExponentialBosonicEnvironment:
    return qt.UnderDampedEnvironment(1.0, *VIBRATION).approximate("matsubara", 1)


def g1_by_qutip(depth: int, rtol: float, every: int = 1) -> np.ndarray:
    """One run for each t, from the stored joint state. After the pulse the solver has no drive."""
    pulse = qt.coefficient(lambda t: AREA * np.exp(-((t - CENTRE) ** 2) / (2 * WIDTH**2)))
    lower, times = qt.Qobj(UP.T), DT * np.arange(STEPS)
    still = qt.liouvillian(0 * lower, [DECAY**0.5 * lower])
    driven = still + qt.liouvillian(qt.QobjEvo([qt.sigmax() / 2, pulse]))
    options = dict(progress_bar=False, rtol=rtol, atol=rtol / 100, normalize_output=False)
    if depth:
        bath = vibration(), lower.dag() * lower
        solvers = [HEOMSolver(L, bath, depth, options=options) for L in (driven, still)]
        solvers[0].options["store_ados"] = True
        joint = solvers[0].run(qt.fock_dm(2, 0), times).ado_states
        solvers[0].options["store_ados"] = False
        labels = solvers[0].ados.labels
        kicked = [
            np.array([(lower * x.extract(k)).full().T for k in labels]) for x in joint[::every]
        ]
    else:
        solvers = [qt.MESolver(L, options=options) for L in (driven, still)]
        kicked = [lower * x for x in solvers[0].run(qt.fock_dm(2, 0), times).states[::every]]
    rows = (
        solvers[int(t > 2 * CENTRE)].run(state, t + times, e_ops=[lower.dag()]).expect[0]
        for t, state in zip(times[::every], kicked, strict=True)
    )
    return np.array(list(rows))


def g1_theirs(depth: int, rtol: float) -> Job:
    error = judge(functools.partial(g1_by_qutip, depth and 8, 1e-10, 20))
    return Job(lambda: g1_by_qutip(depth, rtol), lambda found: error(found[::20]), compiles=False)


def g1_ours(bath: bool, tol: float) -> Job:
    jax, tj = library()
    baths = [(vibration(), qt.Qobj(UP @ UP.T))] * bath
    grid, steps = tj.Grid(DT, transient=13), np.arange(STEPS)

    def g1(area: float, **how: object) -> object:
        H = [((UP + UP.T) / 2, tj.Pulse(area, center=CENTRE, width=WIDTH))]
        model = tj.Model(H, [DECAY**0.5 * UP.T], dims=(2, 1), baths=baths)
        return tj.multitime(model, [1, 0], grid, [steps, steps], [(UP.T, ONE)], UP, **how)

    run = jax.jit(functools.partial(g1, plan=g1(AREA, tol=tol).plan))
    error = judge(functools.partial(g1_by_qutip, 8 * bath, 1e-10, 20))
    return Job(lambda: run(AREA), lambda found: error(found.values[::20]))


# Each peer has the smallest hierarchy and the loosest integrator found to meet the target.
SECTIONS = {
    "spectrum": (
        "a dimer's 64 × 64 spectrum at ten waiting times, error 1e-3",
        (dimer_ours,),
        {
            "QuTiP's generator": (dimer_theirs, 5, 1e-2, False),
            "the same, cut into blocks by hand": (dimer_theirs, 5, 1e-2, True),
        },
    ),
    "g1": (
        "G1 on a 200 × 200 grid after a pulse, with a bath, error 1e-3",
        (g1_ours, True, 1e-3),
        {"QuTiP `HEOMSolver`, row by row": (g1_theirs, 2, 3e-4)},
    ),
    "fine": (
        "the same, error 1e-6",
        (g1_ours, True, 1e-6),
        {"QuTiP `HEOMSolver`, row by row": (g1_theirs, 4, 1e-7)},
    ),
    "bare": (
        "the same without the bath, error 1e-6",
        (g1_ours, False, 1e-6),
        {"QuTiP `MESolver`, row by row": (g1_theirs, 0, 1e-6)},
    ),
}

warnings.simplefilter("ignore")

if __name__ == "__main__":
    print_header("work", "solver", "time (s)", "ratio", "error", "compile (s)")
    for name in sys.argv[1:] or SECTIONS:
        work, ours, peers = SECTIONS[name]
        own = measure(*ours)
        figures = rounded(own.seconds), "", f"{own.error:.0e}", f"{own.compile_seconds:.1f}"
        print_row(work, "ttmjax", *figures)
        for solver, job in peers.items():
            peer = measure(*job)
            ratio = rounded(peer.seconds / own.seconds)
            print_row("", solver, rounded(peer.seconds), ratio, f"{peer.error:.0e}", "")
