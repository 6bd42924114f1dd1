"""The NumPy search on a small hierarchy, against QuTiP on the same hierarchy."""

import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from bath_answers import UP, X, Y, Z, trace_distance
from qutip.solver.heom import HEOMSolver

import ttmjax as tj

DEPTH, TOL = 3, 1e-7
DRUDE = qutip.DrudeLorentzEnvironment(1.0, 0.05, 1.0).approximate("pade", Nk=1)
LINE = qutip.UnderDampedEnvironment(1.0, 0.3, 1.0, 1.5).approximate("matsubara", Nk=0)
LOWER, ONE = np.eye(2, k=-1), np.eye(2)


def piecewise_heom(generator_at, baths, rho0, times, edges=()):
    """QuTiP's states, restarted at each edge so that it never integrates across one."""
    baths = [(environment, qutip.Qobj(coupling)) for environment, coupling in baths]
    options = dict(progress_bar=False, method="dop853", atol=1e-11, rtol=1e-10)
    options |= dict(store_ados=True, nsteps=10**6)
    stops, state, states = np.union1d(times, edges), qutip.Qobj(rho0), [rho0]
    for start, end in zip(stops, stops[1:], strict=False):
        solver = HEOMSolver(generator_at((start + end) / 2), baths, DEPTH, options=options)
        state = solver.run(state, [start, end]).ado_states[-1]
        if end in times:
            states.append(state.rho.full())
    return np.array(states)


def solved(H, baths, rho0, grid, steps, **more):
    model = tj.Model(H, baths=baths, depth=DEPTH, **more)
    return tj.solve(model, rho0, grid, steps, tol=TOL, throw=False)


def test_a_narrow_pulse_and_then_a_square_wave():
    def drive(t):
        return jnp.where(abs(t - 0.6) < 1e-3, 400.0, 0) + jnp.where(t % 1 < 0.3, 1.0, 0)

    grid = tj.Grid(0.5, period=2, transient=2)
    result = solved([Z / 2, (X, drive)], (DRUDE, Z), UP, grid, 400)
    edges = [0.599, 0.601, *(0.3 + np.arange(30))]
    H = lambda t: qutip.Qobj(Z / 2 + float(drive(t)) * X)
    truth = piecewise_heom(H, [(DRUDE, Z)], UP, 0.5 * np.arange(61), edges)
    assert result.plan.rank > 0 and trace_distance(result.states[:61], truth) < TOL


@pytest.mark.parametrize("rho0", [UP, LOWER], ids=["a state", "not Hermitian"])
def test_two_baths_with_full_couplings_and_a_jump(rho0):
    baths = [(DRUDE, (X + Y + Z + ONE) / 2), (LINE, (Y - Z) / 2)]
    result = solved(X / 2, baths, rho0, tj.Grid(1.0), 2000, jumps=[0.3 * LOWER])
    generator = qutip.liouvillian(qutip.Qobj(X / 2), [qutip.Qobj(0.3 * LOWER)])
    steps = np.array([0, 1, 2, 5, 20, 100])
    truth = piecewise_heom(lambda t: generator, baths, rho0, steps)
    assert result.plan.rank > 0 and trace_distance(result.states[steps], truth) < TOL


def test_a_lossy_qubit_beside_two_baths():
    H = np.kron(X, ONE) / 2 + np.kron(ONE, Z) + 0.3 * np.kron(Y, X)
    jump, bell = np.kron(ONE, LOWER), np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2
    baths = [(DRUDE, (X + Y + Z + ONE) / 2), (LINE, Z)]
    result = solved(H, baths, bell, tj.Grid(1.0), 20, jumps=[jump], dims=(2, 2))
    generator, steps = qutip.liouvillian(qutip.Qobj(H), [qutip.Qobj(jump)]), np.array([0, 1, 20])
    wide = [(environment, np.kron(coupling, ONE)) for environment, coupling in baths]
    joint = piecewise_heom(lambda t: generator, wide, bell, steps)
    truth = joint.reshape(-1, 2, 2, 2, 2).trace(axis1=2, axis2=4)
    assert trace_distance(result.states[steps], truth) < TOL


def test_a_stiff_hierarchy_gets_its_projector_in_a_short_run():
    model, rho0 = tj.models.fmo(temperature=77, sites=3)
    H, bath = np.asarray(model.terms[0].operator), model.baths[0]
    numbers = bath.temperature, bath.density.reorganization, bath.density.cutoff
    terms = qutip.DrudeLorentzEnvironment(*map(float, numbers)).approximate("pade", Nk=1)
    baths = [(terms, np.diag(site)) for site in np.eye(3)]
    model = tj.Model(H, baths=baths, depth=DEPTH)
    result = tj.solve(model, rho0, tj.Grid(0.05), 300, tol=6e-4, throw=False)
    steps = np.array([0, 10, 100])
    truth = piecewise_heom(lambda t: qutip.Qobj(H), baths, rho0, 0.05 * steps)
    assert result.plan.rank > 0
    assert trace_distance(result.states[steps], truth) <= result.shares.projector
