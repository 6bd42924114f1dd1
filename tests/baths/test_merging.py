"""Baths whose couplings are proportional cost as much as their sum."""

import jax
import numpy as np
import pytest
from bath_answers import PLUS, X, Z, decoherence, dephased, drude, ohmic, trace_distance

import ttmjax as tj
from ttmjax.densities import DrudeLorentz, Ohmic

GRID, STEPS = tj.Grid(0.25), 20
TIMES = 0.25 * np.arange(STEPS + 1)


def test_two_halves_of_a_bath_need_the_hierarchy_of_the_whole():
    solved = lambda baths: tj.solve(tj.Model(X / 2, baths=baths), PLUS, GRID, STEPS, tol=1e-2)
    halves = solved([tj.Bath(Z / 2, Ohmic(0.1, 5), 0)] * 2)
    whole = solved(tj.Bath(Z / 2, Ohmic(0.2, 5), 0))
    assert halves.plan.hierarchy.operators == whole.plan.hierarchy.operators
    assert trace_distance(halves.states, whole.states) < 1e-6


def test_baths_with_the_same_exponents_share_them():
    baths = [tj.Bath.from_exponents(c * Z, [0.05], [1.0]) for c in (1, -2)]
    found = tj.solve(tj.Model(0 * Z, baths=baths), PLUS, GRID, STEPS, tol=1e-4)
    coherence = np.exp(-4 * 5 * 0.05 * (TIMES - 1 + np.exp(-TIMES))) / 2
    assert found.plan.hierarchy.terms == (1, 1) and len(found.plan.hierarchy.rung.baths) == 1
    assert abs(found.states[:, 0, 1] - coherence).max() <= found.error <= 1e-4


@pytest.mark.parametrize("order", [1, -1])
def test_given_exponents_stay_apart_from_a_density_on_the_same_operator(order):
    baths = [tj.Bath.from_exponents(Z, [0.01], [1.0]), tj.Bath(Z, DrudeLorentz(0.01, 1), 2.0)]
    found = tj.solve(tj.Model(0 * Z, baths=baths[::order]), PLUS, GRID, STEPS, tol=1e-2)
    coherence = dephased(drude(0.01, 1), 2.0, TIMES)[:, 0, 1]
    coherence *= np.exp(-0.04 * (TIMES - 1 + np.exp(-TIMES)))
    assert abs(found.states[:, 0, 1] - coherence).max() <= found.error <= 1e-2


def unlike(temperature=2.0, coupling=-Z / 2):
    baths = [tj.Bath(Z, Ohmic(0.05, 2), 0.0), tj.Bath(coupling, DrudeLorentz(0.04, 1), temperature)]
    return tj.Model(0 * Z, baths=baths)


def truth(temperature=2.0, weight=0.25):
    hot = dephased(drude(0.04 * weight, 1), temperature, TIMES)
    return 2 * hot * dephased(ohmic(0.05, 2), 0.0, TIMES)


def test_baths_merge_at_any_temperatures():
    found = tj.solve(unlike(), PLUS, GRID, STEPS, tol=1e-3)
    assert [bath.members for bath in found.plan.hierarchy.rung.baths] == [(0, 1)]
    assert trace_distance(found.states, truth()) <= found.error <= 1e-3


@pytest.mark.slow
def test_the_stored_plan_of_merged_baths_serves_other_temperatures(tmp_path):
    tj.save(tmp_path / "plan.h5", tj.solve(unlike(), PLUS, GRID, STEPS, tol=1e-3).plan)
    plan = tj.load(tmp_path / "plan.h5")
    last = lambda *own: tj.solve(unlike(*own), PLUS, GRID, STEPS, plan=plan).states[-1, 0, 1].real
    value, slope = jax.jvp(last, (1.8,), (1.0,))
    exponent = lambda temperature: decoherence(drude(0.01, 1), temperature, TIMES[-1])
    assert abs(value - truth(1.8)[-1, 0, 1]) < 1e-3
    assert np.isclose(slope, -value * (exponent(1.81) - exponent(1.79)) / 0.02, rtol=0.02)


def test_a_plans_baths_run_apart_once_their_couplings_differ():
    baths = lambda other: [tj.Bath.from_exponents(v, [0.02], [1.0]) for v in (Z, other)]
    solved = lambda other, **how: tj.solve(
        tj.Model(Z / 2, baths=baths(other)), PLUS, GRID, STEPS, **how
    )
    planned, own = solved(X, plan=solved(Z, tol=1e-3).plan), solved(X, tol=1e-6)
    assert trace_distance(planned.states, own.states) <= planned.error <= 1e-3


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_equilibrium_of_merged_baths_stays_at_rest_when_their_couplings_are_traced():
    baths = [tj.Bath(c * X, DrudeLorentz(0.02, 1), hot) for c, hot in ((1, 1.0), (0.5, 2.0))]
    model = tj.Model(Z / 2, baths=baths)
    rest = tj.equilibrate(model, PLUS, GRID, tol=1e-2)
    plan = tj.solve(model, rest, GRID, STEPS, tol=1e-2).plan
    found = jax.jit(lambda model: tj.solve(model, rest, GRID, STEPS, plan=plan))(model)
    assert plan.hierarchy.rung.baths[0].members and found.status == tj.Status.OK
    assert abs(found.states - found.states[0]).max() < 1e-4
    assert trace_distance(found.states, rest.states) <= found.error + rest.error
