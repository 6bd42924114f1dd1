"""Weak lines of a bath that matter only because the system is in step with them."""

import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from bath_answers import PLUS, X, Z, assert_covered, trace_distance
from qutip.solver.heom import HEOMSolver
from scipy.linalg import expm

import ttmjax as tj
from ttmjax.densities import DrudeLorentz, Underdamped

TEMPERATURE, WIDTH, BACKGROUND = 1.0, 0.05, (1e-5, 0.5)


def bath_with_line(coupling, strength, centre):
    density = DrudeLorentz(*BACKGROUND) + Underdamped(strength, WIDTH, centre)
    return tj.Bath(coupling, density, TEMPERATURE)


def after_periods(pieces, coupling, strength, centre, rho0, periods):
    """The state by QuTiP's hierarchy, for a period of constant Hamiltonians and their lengths."""
    parts = (
        qutip.DrudeLorentzEnvironment(TEMPERATURE, *BACKGROUND).approximate("pade", Nk=2),
        qutip.UnderDampedEnvironment(TEMPERATURE, strength, WIDTH, centre).approximate(
            "matsubara", Nk=0
        ),
    )
    baths, period = [(part, qutip.Qobj(coupling)) for part in parts], None
    for H, length in pieces:
        piece = expm(length * HEOMSolver(qutip.Qobj(H), baths, 2).rhs(0).full())
        period = piece if period is None else piece @ period
    whole = np.linalg.matrix_power(period, periods)
    return (whole[:4, :4] @ rho0.T.ravel()).reshape(2, 2).T


def kicked(length, strength, centre):
    """A π pulse of this `length` in each unit of time."""
    kicks = lambda t: jnp.where(t % 1 < length, np.pi / (2 * length), 0.0)
    model = tj.Model([0 * Z, (X, kicks)], baths=bath_with_line(Z, strength, centre))
    pieces = [(np.pi / (2 * length) * X, length), (0 * Z, 1 - length)]
    return model, after_periods(pieces, Z, strength, centre, PLUS, 2000)


@pytest.mark.parametrize(("length", "harmonic"), [(0.01, 9), (1e-6, 7)])
def test_a_line_at_a_harmonic_of_the_kicks(length, harmonic):
    model, truth = kicked(length, 0.02, harmonic * np.pi)
    result = tj.solve(model, PLUS, tj.Grid(0.5, 2), 4000, tol=1e-3)
    assert_covered(result, truth, 1e-3)
    assert trace_distance(kicked(length, 1e-9, harmonic * np.pi)[1], truth) > 3e-3


def test_a_plan_notices_a_line_that_the_kicks_now_reach():
    run = lambda model, **sizes: tj.solve(model, PLUS, tj.Grid(0.5, 2), 4000, **sizes)
    plan = run(kicked(0.01, 0.02, 9.9 * np.pi)[0], tol=1e-3).plan
    model, truth = kicked(0.01, 0.02, 9 * np.pi)
    result = run(model, plan=plan, throw=False)
    assert_covered(result, truth, 0.1, slack=10)
    assert result.status == tj.Status.TOLERANCE_NOT_MET
