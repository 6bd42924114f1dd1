"""Plans with baths that release 85b86ec saved. The files may never change."""

from pathlib import Path

import numpy as np
from bath_answers import PLUS, X, Z, dephased, ohmic, trace_distance

import ttmjax as tj

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_the_plan_of_a_solution_still_runs():
    stored = tj.load(FIXTURES / "v2_bath_solution.h5")
    model = tj.Model(0 * Z, baths=[tj.Bath(Z, tj.densities.Ohmic(0.04, 2.0), 0.5)] * 2)
    again = tj.solve(model, PLUS, tj.Grid(0.25), 40, plan=stored.plan)
    truth = dephased(ohmic(0.08, 2.0), 0.5, 0.25 * np.arange(41))
    assert trace_distance(again.states, truth) <= again.error <= 1e-3
    assert trace_distance(again.states, stored.states) < 1e-5


def test_the_plan_of_an_equilibrium_still_runs():
    plan = tj.load(FIXTURES / "v2_bath_equilibrium_plan.h5")
    model = tj.Model(Z / 2, baths=tj.Bath(X, tj.densities.DrudeLorentz(1e-3, 1.0), 1.0))
    state = tj.equilibrate(model, np.eye(2) / 2, tj.Grid(1.0), plan=plan)
    assert abs(state.states[0, 0, 0] - 1 / (1 + np.e)) < 1e-3  # Gibbs, at weak coupling
