"""Lines and levels that two fits, or two hierarchies, would lack alike."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from bath_answers import UP, X, Z, assert_covered
from qutip.solver.heom import HEOMSolver
from scipy.linalg import expm

import ttmjax as tj
from ttmjax.densities import DrudeLorentz, Underdamped

TEMPERATURE, BACKGROUND = 1.0, (1e-6, 0.5)


def generator(H, baths, depth, jumps=()):
    """QuTiP's hierarchy as a matrix, for pairs of an environment and its coupling."""
    liouvillian = qutip.liouvillian(qutip.Qobj(H), [qutip.Qobj(jump) for jump in jumps])
    pairs = [(environment, qutip.Qobj(coupling)) for environment, coupling in baths]
    return HEOMSolver(liouvillian, pairs, depth).rhs(0).full()


def applied(whole, rho0):
    return (whole[: rho0.size, : rho0.size] @ rho0.T.ravel()).reshape(rho0.shape).T


def exponential(amplitudes, rates):
    """QuTiP's form of C(t) = Σ a exp(-νt)."""
    a, both = np.array(amplitudes) + 0j, np.append(rates, np.conj(rates)) + 0j
    real, imaginary = np.append(a, a.conj()) / 2, np.append(a, -a.conj()) / 2j
    return qutip.ExponentialBosonicEnvironment(real, both, imaginary, both)


def with_line(coupling, *line, levels=1):
    """A faint line on a fainter background, as our bath and as QuTiP's."""
    parts = (
        qutip.DrudeLorentzEnvironment(TEMPERATURE, *BACKGROUND).approximate("pade", Nk=1),
        qutip.UnderDampedEnvironment(TEMPERATURE, *line).approximate("matsubara", Nk=0),
    )
    bath = tj.Bath(coupling, DrudeLorentz(*BACKGROUND) + Underdamped(*line), TEMPERATURE)
    return bath, [(part, np.kron(coupling, np.eye(levels))) for part in parts]


def test_a_line_where_a_lossy_cavity_leaves_the_qubit():
    """H has its gaps at 10 ± 0.3, but the loss takes the splitting away."""
    qubit, cavity = np.kron(np.eye(2, k=1), np.eye(2)), np.kron(np.eye(2), np.eye(2, k=1))
    H = 10 * (qubit.T @ qubit + cavity.T @ cavity) + 0.3 * (qubit.T @ cavity + cavity.T @ qubit)
    (bath, theirs), rho0 = with_line(X, 3e-3, 5e-3, 10.0, levels=2), np.diag([0, 0, 1.0, 0])
    model = tj.Model(H, [10 * cavity], dims=(2, 2), baths=bath)
    result = tj.solve(model, rho0, tj.Grid(1.0), 500, tol=1e-3)
    joint = applied(expm(500 * generator(H, theirs, 3, [10 * cavity])), rho0)
    truth = joint.reshape(2, 2, 2, 2).trace(axis1=1, axis2=3)
    assert_covered(result, truth, 1e-3)


@pytest.mark.slow
def test_a_line_onto_which_another_bath_shifts_the_gap():
    mode = [0.5], [0.01 + 8j]
    shifted = np.linalg.eigvals(generator(1.5 * Z, [(exponential(*mode), X)], 3))
    bath, theirs = with_line(X, 3e-4, 1e-3, shifted[np.abs(shifted - 3j).argmin()].imag)
    model = tj.Model(1.5 * Z, baths=[tj.Bath.from_exponents(X, *mode), bath])
    result = tj.solve(model, UP, tj.Grid(1.0), 1000, tol=1e-3)
    whole = expm(1000 * generator(1.5 * Z, [(exponential(*mode), X), *theirs], 4))
    assert_covered(result, applied(whole, UP), 1e-3)


@pytest.mark.slow
def test_a_line_at_a_gap_far_above_the_drive():
    bath, theirs = with_line(X, 0.05, 0.05, 1000.0)
    model = tj.Model([500 * Z, (Z, lambda t: jnp.where(t % 1 < 0.5, 0.5, -0.5))], baths=bath)
    result = tj.solve(model, UP, tj.Grid(0.5, 2), 2000, tol=1e-3)
    first, second = (expm(generator((500 + x) * Z, theirs, 3) / 2) for x in (0.5, -0.5))
    truth = applied(np.linalg.matrix_power(second @ first, 1000), UP)
    assert_covered(result, truth, 1e-3)


@pytest.mark.parametrize(
    ("tilt", "amplitudes", "rates", "steps", "tol"),
    [
        (1.0, [1.3e-5, 0.76 - 0.38j], [0.1, 13.4], 7, 1e-3),
        (0.45, [0.01, 0.0034 - 0.0017j], [0.71, 5.2], 2190, 1e-4),
        (0.08, [2.6e-3, 9.3e-5], [0.27, 0.045 + 5j], 14000, 1e-3),
    ],
)
def test_the_error_covers_levels_that_no_hierarchy_added(tilt, amplitudes, rates, steps, tol):
    coupling = tilt * X + np.sqrt(1 - tilt**2) * Z
    model = tj.Model(2.5 * Z, baths=tj.Bath.from_exponents(coupling, amplitudes, rates))
    result = tj.solve(model, UP, tj.Grid(1.0), steps, tol=tol, save_every=steps)
    whole = expm(steps * generator(2.5 * Z, [(exponential(amplitudes, rates), coupling)], 6))
    assert_covered(result, applied(whole, UP), tol)


@pytest.mark.parametrize("traced", [False, True])
def test_a_plan_notices_a_mode_that_has_come_into_step(traced):
    terms = [5e-6, 2.5e-6, 2e-3], [0.01 + 5j, 0.01 - 5j, 1.0]
    model = lambda gap: tj.Model(gap * Z / 2, baths=tj.Bath.from_exponents(X, *terms))
    plan = tj.solve(model(2.0), UP, tj.Grid(0.5), 400, tol=1e-3).plan
    run = lambda gap: tj.solve(model(gap), UP, tj.Grid(0.5), 400, plan=plan, throw=False)
    run = jax.jit(run) if traced else run
    assert run(2.0).status == run(2.1).status == tj.Status.OK
    result = run(5.0)
    truth = applied(expm(200 * generator(2.5 * Z, [(exponential(*terms), X)], 6)), UP)
    assert_covered(result, truth, 0.5, slack=60)
    assert result.status == tj.Status.TOLERANCE_NOT_MET


@pytest.mark.slow
def test_a_plan_notices_a_line_on_the_weakest_of_many_transitions():
    coupling = 1 - np.eye(8)
    coupling[0], coupling[:, 0] = (0.5 * np.eye(8)[1],) * 2
    (bath, theirs), rho0 = with_line(coupling, 3e-4, 1e-3, 1.0), np.diag(np.eye(8)[0])
    H = lambda gap: np.diag([-gap, 0, 3.1, 5.3, 7.9, 11.7, 14.2, 17.5])
    run = lambda gap, **sizes: tj.solve(
        tj.Model(H(gap), baths=bath), rho0, tj.Grid(1.0), 500, **sizes
    )
    result = run(1.0, plan=run(1.6, tol=1e-3).plan, throw=False)
    truth = applied(expm(500 * generator(H(1.0), theirs, 2)), rho0)
    assert_covered(result, truth, 0.5, slack=60)
    assert result.status == tj.Status.TOLERANCE_NOT_MET


def test_lines_that_jumps_may_reach_get_few_levels():
    lines = (0.02, 0.02, 1.5), (0.02, 0.02, 0.7)
    parts = [qutip.UnderDampedEnvironment(5.0, *x).approximate("matsubara", Nk=0) for x in lines]
    H, jumps = Z / 2 + X / 5, [np.eye(2, k=1)]
    bath = tj.Bath(X, Underdamped(*lines[0]) + Underdamped(*lines[1]), 5.0)
    result = tj.solve(tj.Model(H, jumps, baths=bath), UP, tj.Grid(0.25), 10000)
    truth = applied(expm(2500 * generator(H, [(part, X) for part in parts], 5, jumps)), UP)
    assert_covered(result, truth, 1e-4)
    assert result.plan.hierarchy.operators < 500
