"""The plan of a large sweep counts the integrator's steps, and checks them by halving."""

import dataclasses
import functools

import jax
import numpy as np
import plain
import pytest
from bath_answers import X, Z

import ttmjax as tj

GRID, STEPS, TOL = tj.Grid(np.pi / 5, period=5), 400, 1e-6
COUPLINGS = np.linspace(1.5, 2.5, 256)
LOWER, UP = np.eye(2, k=1), np.diag([1.0, 0])


def paper(coupling, **how):
    return tj.solve(*tj.models.two_qubits(coupling=coupling), GRID, STEPS, **how)


def paper_truth(coupling):
    propagators = plain.paper_propagators(coupling=coupling)
    return plain.evolve(propagators, tj.models.two_qubits()[1], 2, STEPS)


@functools.cache
def swept():
    return tj.sweep(paper, COUPLINGS, tol=TOL)


def test_the_error_of_counted_steps_is_sharp_and_not_needlessly_small():
    results = swept()
    assert results.plan.substeps > 0 and not results.status.any()
    for k in (0, 100, 255):
        distance = plain.trace_distance(results.states[k], paper_truth(COUPLINGS[k]))
        assert TOL / 300 < distance <= results.error[k] <= min(TOL, 20 * distance)


def test_only_a_large_sweep_counts_its_steps():
    assert paper(2.0, tol=TOL).plan.substeps == 0
    assert tj.sweep(paper, COUPLINGS[:40], tol=TOL).plan.substeps == 0


def test_a_count_that_is_too_small_is_reported_and_can_be_enlarged():
    plan, truth = swept().plan, paper_truth(8.0)
    missed = paper(8.0, plan=plan, throw=False)
    assert missed.status == tj.Status.TOLERANCE_NOT_MET
    assert TOL < plain.trace_distance(missed.states, truth) <= missed.error
    assert plain.trace_distance(paper(8.0, plan=plan.enlarged(4)).states, truth) < TOL


def test_a_derivative_through_a_counted_plan_matches_finite_differences():
    slope = jax.grad(lambda g: paper(g, plan=swept().plan).states[30, 0, 0].real)(2.0)
    above, below = (paper_truth(2.0 + shift)[30, 0, 0].real for shift in (1e-4, -1e-4))
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-5)


def test_a_counted_plan_is_saved(tmp_path):
    tj.save(tmp_path / "plan.h5", swept().plan)
    assert tj.load(tmp_path / "plan.h5") == swept().plan


KNOTS = np.linspace(0, 2, 14)
DRIVES = {
    "square": (tj.Pulse(3.0, 0.77, 0.31, 2.0, shape="square"), [0.615, 0.925]),
    "narrow": (tj.Pulse(30.0, 0.77, 0.03, 2.0), [0.6, 0.77, 0.9]),
    "many knots": (tj.Sampled(KNOTS[:-1], 9 * np.cos(5 * KNOTS[:-1]), 2.0), KNOTS[1:-1]),
    "fast": (tj.Cosine(5.0, 9 * np.pi), []),
}


@pytest.mark.parametrize("name", DRIVES)
def test_the_error_covers_any_count_on_a_long_undamped_run(name):
    """An error of phase saturates there, and stops may leave the count no say."""
    (drive, edges), steps = DRIVES[name], 20_000
    model, grid = tj.Model([2 * Z, (X, drive)], [1e-3 * LOWER], dims=(2, 1)), tj.Grid(2.0)
    generator = lambda t: plain.liouvillian(2 * Z + float(drive(t)) * X, [1e-3 * LOWER])
    period, times = np.eye(4), [0, *edges, 2]
    for start, end in zip(times, times[1:], strict=False):
        period = plain.propagator(generator, start + 1e-14, end - 1e-14) @ period
    truth, plan = plain.evolve([period], UP, 2, steps), tj.solve(model, UP, grid, steps).plan
    for substeps in (2, 8, 16, 82):
        counted = dataclasses.replace(plan, substeps=substeps)
        result = jax.jit(lambda plan=counted: tj.solve(model, UP, grid, steps, plan=plan))()
        distance = min(2, plain.trace_distance(np.nan_to_num(result.states, nan=9), truth))
        assert distance <= result.error + 1e-8
        assert distance > 1e-2 or result.error <= max(300 * distance, TOL)


@pytest.mark.parametrize("period", [None, 10.0])
@pytest.mark.parametrize("substeps", [0, 2])
def test_an_edge_far_sooner_than_the_pulses_centre_or_period_is_kept(period, substeps):
    """A resonant pulse turns the qubit by its area, and so does a change of its width."""

    def excited(width, **how):
        pulse = tj.Pulse(0.1, 0.03 + width / 2, width, period, shape="square")
        result = tj.solve(tj.Model([(X, pulse)], dims=(2, 1)), UP, grid, 100, **how)
        return result.states[-1, 1, 1].real, result.plan

    grid = tj.Grid(0.1, transient=100) if period is None else tj.Grid(0.1, period=100)
    plan = dataclasses.replace(excited(1.0)[1], substeps=substeps)
    widths = np.concatenate([np.linspace(0.02, 0.09, 16), np.linspace(1, 4, 16)])
    value = lambda width: excited(width, plan=plan)[0]
    np.testing.assert_allclose(tj.sweep(value, widths), np.sin(0.1 * widths) ** 2, atol=1e-12)
    if not substeps:
        slopes = tj.sweep(jax.jacfwd(value), widths)
        np.testing.assert_allclose(slopes, 0.1 * np.sin(0.2 * widths), rtol=1e-7)


def test_a_function_that_may_hide_a_kink_keeps_adaptive_steps():
    def run(**how):
        model = tj.Model([Z, (X, lambda t: abs(jax.numpy.sin(t + 0.3)))], [LOWER], dims=(2, 1))
        return tj.solve(model, UP, tj.Grid(np.pi), 20, **how)

    plan = run().plan
    counted = run(plan=dataclasses.replace(plan, substeps=2))
    np.testing.assert_array_equal(counted.states, run(plan=plan).states)
