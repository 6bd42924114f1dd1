"""The benchmark problems with thermal baths, in ttmjax, ACE and QuTiP's HEOM solver."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from harness import Job

X, Z, UP = np.array([[0, 1], [1, 0.0]]), np.diag([1.0, -1]), np.diag([1.0, 0])
PERIODS, SAMPLES = 1000, 8
# ⟨σz⟩ in the first period, and in each from the ninth on, from QuTiP's HEOM solver. A path integral
# agrees to 2e-5.
FIRST = [0.756415, 0.409545, 0.261452, 0.243109, 0.2343, 0.199141, 0.13167, 0.010424]
CYCLE = [-0.319501, -0.300136, -0.32747, -0.33663, -0.349074, -0.411538, -0.466653, -0.414456]
# ⟨σz⟩ at α = 0.7 and t = 2, 5 and 10, from a separate compression with an exact quadrature of C(t).
STRONG = [0.692704, 0.5187, 0.380122]
SETTLED, WEAK_SETTLED = 9, 654
# FMO at 77 K: the grid in ps, and how long it takes to come within 1e-4 of equilibrium.
FMO_DT, FMO_STEPS, FMO_SETTLED = 0.05, 400, 14.6


def library() -> ModuleType:
    """Imported late, so that a peer's process does without JAX."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import ttmjax

    return ttmjax


def driven(strength: float, tol: float = 1e-4, method: str = "auto") -> np.ndarray:
    """⟨σz⟩ of the driven spin-boson model. The fit and the search are part of each call."""
    tj = library()
    density = tj.densities.Ohmic(np.pi * strength, 5.0)
    H = [(X + Z) / 2, (X, tj.Cosine(0.5, 2.0))]
    model, rho0 = tj.Model(H, baths=tj.Bath(Z, density, 0.5), bath_method=method), UP
    grid = tj.Grid(np.pi / SAMPLES, SAMPLES)
    return np.asarray(
        tj.solve(model, rho0, grid, PERIODS * SAMPLES, tol=tol, observables=[Z]).expect[0]
    )


def from_known(values: np.ndarray) -> float:
    periods = values[1:].reshape(-1, SAMPLES)
    return max(np.abs(periods[0] - FIRST).max(), np.abs(periods[SETTLED - 1 :] - CYCLE).max())


def forget() -> None:
    """Empty the host's caches of index tables and compressions, which a first call lacks."""
    from ttmjax._dilated.baths.compressed import building, paths
    from ttmjax._dilated.baths.hierarchy import indices

    indices.census.cache_clear()
    indices.tables_of.cache_clear()
    paths.sample_of.cache_clear()
    building.remembered.cache_clear()


def ours_driven(method: str = "auto") -> Job:
    library()
    return Job(lambda: (forget(), driven(0.1, method=method))[1], from_known)


def ace_driven(settings: str) -> Job:
    import ace

    run = lambda: ace.extrapolated(ace.SETTINGS[settings], SETTLED)
    return Job(run, from_known, compiles=False)


def strong(tol: float, method: str = "auto") -> np.ndarray:
    """⟨σz⟩ of the spin-boson model at α = 0.7 and T = 0, at the whole times up to 10."""
    tj = library()
    bath = tj.Bath(Z / 2, tj.densities.Ohmic(2 * np.pi * 0.7, 5.0), 0.0)
    model = tj.Model(X / 2, baths=bath, bath_method=method)
    return np.asarray(tj.solve(model, UP, tj.Grid(1.0), 10, tol=tol, observables=[Z]).expect[0])


def from_strong(values: np.ndarray) -> float:
    return np.abs(values[[2, 5, 10]] - STRONG).max()


def ours_strong(method: str = "auto") -> Job:
    library()
    return Job(lambda: (forget(), strong(1e-3, method))[1], from_strong)


def ace_strong(dt: float, threshold: float) -> Job:
    import ace

    return Job(lambda: ace.unbiased(0.7, dt, threshold), from_strong, compiles=False)


def from_converged(values: np.ndarray) -> float:
    return np.abs(values - driven(0.001, 1e-5)[: len(values)]).max()


def ours_weak(method: str = "auto") -> Job:
    library()
    return Job(lambda: (forget(), driven(0.001, method=method))[1], from_converged)


def qutip_weak() -> Job:
    """The smallest of QuTiP's own fits that was found to give 1e-4, up to the limit cycle."""
    import qutip
    from qutip.solver.heom import HEOMSolver

    periods = 150

    def run() -> np.ndarray:
        environment = qutip.OhmicEnvironment(0.5, 0.001 * np.pi, 5.0, 1)
        frequencies = np.geomspace(1e-2, 80, 300)
        frequencies = np.concatenate([-frequencies[::-1], frequencies])
        fit, _ = environment.approximate("aaa", frequencies, tol=1e-4, Nmax=30)
        H = qutip.QobjEvo([qutip.Qobj(X + Z) / 2, [qutip.Qobj(X), lambda t: 0.5 * np.cos(2 * t)]])
        solver = HEOMSolver(H, (fit, qutip.Qobj(Z)), 2, options={"progress_bar": False})
        times = np.pi / SAMPLES * np.arange(periods * SAMPLES + 1)
        return solver.run(qutip.Qobj(UP), times, e_ops=[qutip.Qobj(Z)]).expect[0].real

    return Job(run, from_converged, scale=WEAK_SETTLED / periods, compiles=False)


def fmo_parts() -> tuple[np.ndarray, list, np.ndarray]:
    """H, each site's bath with one Padé term, and the start."""
    import qutip

    model, rho0 = library().models.fmo(temperature=77)
    bath = model.baths[0]
    numbers = bath.temperature, bath.density.reorganization, bath.density.cutoff
    terms = qutip.DrudeLorentzEnvironment(*map(float, numbers)).approximate("pade", Nk=1)
    baths = [(terms, qutip.fock_dm(7, site)) for site in range(7)]
    return np.asarray(model.terms[0].operator), baths, rho0


def qutip_fmo_states(steps: int) -> Callable[[], np.ndarray]:
    import qutip
    from qutip.solver.heom import HEOMSolver

    H, baths, rho0 = fmo_parts()
    solver = HEOMSolver(qutip.Qobj(H), baths, 4, options={"progress_bar": False, "nsteps": 10**6})
    run = lambda: solver.run(qutip.Qobj(rho0), FMO_DT * np.arange(steps + 1)).states
    return lambda: np.array([state.full() for state in run()])


def fmo_run(depth: int, steps: int) -> Callable:
    """`run(plan=None)`. A depth of 4 is not converged, and so must not raise."""
    tj = library()
    H, baths, rho0 = fmo_parts()
    model, grid = tj.Model(H, baths=baths, depth=depth), tj.Grid(FMO_DT)
    return lambda **sizes: tj.solve(model, rho0, grid, steps, throw=False, **sizes)


def ours_fmo() -> Job:
    run = fmo_run(4, FMO_STEPS)
    plan = run(tol=6e-4).plan  # of which the projector gets 1e-4
    first = lambda result: np.asarray(result.states[:3])
    error = lambda result: (
        np.abs(np.linalg.eigvalsh(first(result) - qutip_fmo_states(2)())).sum(1).max()
    )
    return Job(lambda: run(plan=plan), error)


def qutip_fmo() -> Job:
    steps = 6
    scale = FMO_SETTLED / (steps * FMO_DT)
    return Job(qutip_fmo_states(steps), lambda _: 0.0, scale, compiles=False)


def large(depth: int) -> Job:
    """Two steps of FMO, with the smaller hierarchy that estimates the error."""
    tj = library()
    H, _, rho0 = fmo_parts()
    # Equal damping at every depth keeps the number of integration steps alike.
    baths = [tj.Bath.from_exponents(np.diag(s), [130 - 40j, 90], [6, 12]) for s in np.eye(7)]
    model, grid = tj.Model(H, baths=baths, depth=depth), tj.Grid(0.005)
    return Job(lambda: tj.solve(model, rho0, grid, 2, throw=False).states)


def dephasing(mode: str) -> Job:
    """A coherence and its error, with derivatives by strength and temperature in a `mode`."""
    import jax

    tj = library()

    def solved(parameters: np.ndarray, **sizes: object) -> Any:
        bath = tj.Bath(Z, tj.densities.Ohmic(parameters[0], 5.0), parameters[1])
        return tj.solve(
            tj.Model(0 * Z, baths=bath), np.ones(2) / 2**0.5, tj.Grid(0.25), 16, **sizes
        )

    point = np.array([0.1, 0.5])
    plan = solved(point).plan

    def with_error(parameters: np.ndarray) -> tuple:
        result = solved(parameters, plan=plan)
        value = result.states[-1, 0, 1].real
        return value, (value, result.error)

    transforms = dict(value=lambda f, has_aux: f, forward=jax.jacfwd, reverse=jax.grad)
    function = jax.jit(transforms[mode](with_error, has_aux=True))
    return Job(lambda: function(point))
