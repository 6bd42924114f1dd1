"""Thermal baths against ACE and QuTiP's HEOM solver, and the cost of a very large hierarchy.

Usage: `python bench/baths.py [ace] [weak] [fmo] [large] [gradient]`; all of them by default.
"""

import importlib.util
import sys
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from harness import Job, Timing, measure, print_header, print_row, rounded

X, Z, UP = np.array([[0, 1], [1, 0.0]]), np.diag([1.0, -1]), np.diag([1.0, 0])
PERIODS, SAMPLES = 1000, 8
# ⟨σz⟩ at the start of periods 1 to 12, from QuTiP's HEOM solver; a path integral agrees to 2e-5.
KNOWN = [0.010424, -0.322795, -0.395223, -0.409661, -0.413566, -0.414273]
KNOWN += [-0.41443, -0.414458, -0.41446, -0.414458, -0.414456, -0.414454]
# FMO at 77 K: the grid in ps, and how long it takes to come within 1e-4 of equilibrium.
FMO_DT, FMO_STEPS, FMO_SETTLED = 0.05, 400, 14.6


def library() -> ModuleType:
    """Imported late, so that a peer's process does without JAX."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import ttmjax

    return ttmjax


def driven(strength: float, tol: float = 1e-4) -> np.ndarray:
    """⟨σz⟩ of the driven spin-boson model. The fit and the search are part of each call."""
    tj = library()
    density = tj.densities.Ohmic(np.pi * strength, 5.0)
    model, rho0 = tj.models.spin_boson(density=density, drive_amplitude=0.5)
    grid = tj.Grid(np.pi / SAMPLES, SAMPLES)
    return np.asarray(
        tj.solve(model, rho0, grid, PERIODS * SAMPLES, tol=tol, observables=[Z]).expect[0]
    )


def from_known(values: np.ndarray) -> float:
    starts = values[SAMPLES::SAMPLES]
    return np.abs(starts - np.pad(KNOWN, (0, len(starts) - len(KNOWN)), "edge")).max()


def forget() -> None:
    """Empty the host's caches of index tables, which a first call would not have."""
    from ttmjax._dilated.hierarchy import indices

    indices.census.cache_clear()
    indices.tables_of.cache_clear()


def ours_driven() -> Job:
    library()
    return Job(lambda: (forget(), driven(0.1))[1], from_known)


def ace_driven() -> Job:
    import ace

    return Job(lambda: ace.extrapolated(ace.SETTINGS, PERIODS), from_known, compiles=False)


def from_converged(values: np.ndarray) -> float:
    return np.abs(values - driven(0.001, 1e-5)[: len(values)]).max()


def ours_weak() -> Job:
    library()
    return Job(lambda: (forget(), driven(0.001))[1], from_converged)


def qutip_weak() -> Job:
    """The smallest of QuTiP's own fits that was found to give 1e-4, up to the limit cycle."""
    import qutip
    from qutip.solver.heom import HEOMSolver

    periods, settled = 150, 654

    def run() -> np.ndarray:
        environment = qutip.OhmicEnvironment(0.5, 0.001 * np.pi, 5.0, 1)
        frequencies = np.geomspace(1e-2, 80, 300)
        frequencies = np.concatenate([-frequencies[::-1], frequencies])
        fit, _ = environment.approximate("aaa", frequencies, tol=1e-4, Nmax=30)
        H = qutip.QobjEvo([qutip.Qobj(X + Z) / 2, [qutip.Qobj(X), lambda t: 0.5 * np.cos(2 * t)]])
        solver = HEOMSolver(H, (fit, qutip.Qobj(Z)), 2, options={"progress_bar": False})
        times = np.pi / SAMPLES * np.arange(periods * SAMPLES + 1)
        return solver.run(qutip.Qobj(UP), times, e_ops=[qutip.Qobj(Z)]).expect[0].real

    return Job(run, from_converged, scale=settled / periods, compiles=False)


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
    return Job(qutip_fmo_states(steps), scale=FMO_SETTLED / (steps * FMO_DT), compiles=False)


def large(depth: int) -> Job:
    """Two steps of FMO, with the smaller hierarchy that estimates the error."""
    tj = library()
    H, _, rho0 = fmo_parts()
    # Equal damping at every depth keeps the number of integration steps alike.
    baths = [tj.Bath.from_exponents(np.diag(s), [130 - 40j, 90], [6, 12]) for s in np.eye(7)]
    model, grid = tj.Model(H, baths=baths, depth=depth), tj.Grid(0.005)
    return Job(lambda: tj.solve(model, rho0, grid, 2, throw=False).states)


def dephasing(differentiate: bool) -> Job:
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
        return result.states[-1, 0, 1].real, result.error

    function = jax.jit(
        jax.value_and_grad(with_error, has_aux=True) if differentiate else with_error
    )
    return Job(lambda: function(point))


def compare(work: str, ours: Timing, peer: str, theirs: Timing, floor: float) -> None:
    ratio = theirs.seconds / ours.seconds
    times = rounded(ours.seconds), rounded(ours.compile_seconds), f"{ours.error:.0e}"
    others = peer, rounded(theirs.seconds), f"{theirs.error:.0e}".replace("nan", "–")
    # A peer that is far less accurate would need longer, so the ratio is then only a lower bound.
    rough = theirs.error > 3 * max(ours.error, 1e-4)
    verdict = "" if ratio >= floor else " undecided" if rough else " missed"
    print_row(work, *times, *others, "≥ " * rough + f"{rounded(ratio)}×", f"{floor}×{verdict}")


def main(names: list[str]) -> None:
    print_header(
        "work", "seconds", "compiling", "error", "peer", "seconds", "error", "ratio", "floor"
    )
    if "ace" in names and importlib.util.find_spec("ACE"):
        ours, theirs = measure(ours_driven), measure(ace_driven)
        compare("driven Ohmic, 1,000 periods", ours, "ACE", theirs, 10)
        begin = time.perf_counter()
        measure(once)
        fresh = ours._replace(seconds=time.perf_counter() - begin)
        compare("the same, as a new process", fresh, "ACE", theirs, 1)
    if "weak" in names:
        compare("100 times weaker", measure(ours_weak), "QuTiP", measure(qutip_weak), 30)
    if "fmo" in names:
        compare("FMO at 77 K, from a plan", measure(ours_fmo), "QuTiP", measure(qutip_fmo), 15)
    if "large" in names:
        print_header("operators", "seconds", "µs for each", "peak MB")
        for depth, count in ((5, 11_628), (7, 116_280)):
            timing = measure(large, depth)
            each = rounded(1e6 * timing.seconds / count)
            print_row(f"{count:,}", rounded(timing.seconds), each, rounded(timing.peak_mb))
    if "gradient" in names:
        ratio = measure(dephasing, True).seconds / measure(dephasing, False).seconds
        print(f"\nDerivatives by strength and temperature cost {ratio:.1f} times the value.")


def once() -> Job:
    """Nothing to time: the process itself imports, compiles and solves."""
    driven(0.1)
    return Job(lambda: None, compiles=False)


if __name__ == "__main__":
    main(sys.argv[1:] or ["ace", "weak", "fmo", "large", "gradient"])
