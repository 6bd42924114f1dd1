import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from physical_models import Case, level, lowering

import ttmjax as tj

S, A = lowering(2, 4)
STEPS, EVERY = 3000, 10
GRID, OK = tj.Grid(0.5), tj.Status.OK


def terms(coupling, field):
    return [(S.T @ S + 1.5 * A.T @ A, 1.0), ((S + S.T) @ (A + A.T), coupling), (S + S.T, field)]


def run(coupling, field, **options):
    model = tj.Model(terms(coupling, field), [A], dims=(2, 4))
    return tj.solve(model, level(8), GRID, STEPS, save_every=EVERY, **options)


def truth(coupling, field):
    H = sum(operator * weight for operator, weight in terms(coupling, field))
    return Case(H, [A], level(8), 0.5, STEPS).states(EVERY)


def signal(states):
    return (states[:, 0, 1].real + states[:, 1, 1].real).mean()


def finite_differences(*point, step=1e-5):
    shifts = step * np.eye(2)
    return [(signal(truth(*point + h)) - signal(truth(*point - h))) / (2 * step) for h in shifts]


@pytest.fixture(scope="module")
def plan():
    return run(0.3, 0.2, method="matrix_free").plan


def test_each_member_has_its_own_error(plan):
    couplings = np.array([0.3, 0.1, 0.35, 0.8, np.nan])
    small = dataclasses.replace(plan, rank=8)
    for each, all_met in ((plan.enlarged(), True), (small, False)):
        results = tj.sweep(lambda g, each=each: run(g, 0.2, plan=each), couplings)
        assert results.plan == each and results.status[-1] == tj.Status.INVALID_INPUT
        errors, statuses = results.error[:-1], results.status[:-1]
        for g, states, error in zip(couplings, results.states, errors, strict=False):
            assert plain.trace_distance(states, truth(g, 0.2)) <= error <= 2
        assert_allclose(statuses, np.where(errors <= 1e-6, OK, tj.Status.TOLERANCE_NOT_MET))
        assert (statuses == OK).all() == all_met


def test_a_plan_that_is_too_small_raises_outside_transforms(plan):
    with pytest.raises(tj.TTMError, match="enlarged"):
        run(0.3, 0.2, plan=dataclasses.replace(plan, rank=4))
    with pytest.raises(tj.TTMError, match="pass plan="):
        jax.jit(lambda g: run(g, 0.2))(0.3)
    with pytest.raises(tj.TTMError, match="Both `tol` and `plan`"):
        run(0.3, 0.2, plan=plan, tol=1e-3)
    with pytest.raises(tj.TTMError, match="`plan` must be a Plan"):
        run(0.3, 0.2, plan=20)


@pytest.mark.slow
def test_gradients_are_right_or_nan(plan):
    gradient = jax.jit(jax.grad(lambda p: signal(run(*p, plan=plan).states)))
    assert_allclose(gradient(jnp.array([0.32, 0.25])), finite_differences(0.32, 0.25), atol=1e-5)
    # Without a field, parity confines the run, and this plan knows nothing of the other sector.
    assert not plan.probed and np.isnan(gradient(jnp.array([0.3, 0.0]))).all()


def test_derivatives_out_of_a_point_of_symmetry():
    plan = run(0.05, 0.0, method="matrix_free").plan
    slope = jax.jvp(lambda f: signal(run(0.05, f, plan=plan).states), (0.0,), (1.0,))[1]
    assert plan.probed and slope == pytest.approx(finite_differences(0.05, 0.0)[1], abs=1e-5)


def test_gradients_through_stored_propagators():
    plan = run(0.3, 0.2).plan
    gradient = jax.jit(jax.grad(lambda p: signal(run(*p, plan=plan).states)))
    for point in ((0.32, 0.25), (0.05, 0.0)):
        assert_allclose(gradient(jnp.array(point)), finite_differences(*point), atol=1e-7)


def test_direct_integration_as_a_plan(plan):
    result = run(0.3, 0.2, plan=dataclasses.replace(plan, rank=0, accuracy=1e-10))
    assert plain.trace_distance(result.states, truth(0.3, 0.2)) <= result.error <= 1e-6


def test_a_plan_is_printed_and_saved_with_its_solution(plan, tmp_path):
    assert repr(plan).startswith("Plan(tol=1e-06, lead=0, stride=") and "matrix-free" in repr(plan)
    tj.save(tmp_path / "run.h5", run(0.3, 0.2, method="matrix_free"))
    loaded = tj.load(tmp_path / "run.h5")
    assert loaded.plan == plan and loaded.fitted


def test_a_plan_lowers_for_cuda(plan):
    batch = jax.jit(jax.vmap(lambda g: run(g, 0.2, plan=plan)))
    text = batch.trace(jnp.ones(3)).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "hybrid" not in text and "lapack" not in text


def test_derivatives_near_a_symmetry_and_with_the_whole_space():
    point, plan = (0.05, 1e-6), run(0.05, 1e-6, method="matrix_free", tol=1e-4).plan
    expected = finite_differences(*point)[1]
    for options in ({}, {"method": "dense"}):
        f = lambda field, options=options: signal(run(0.05, field, plan=plan, **options).states)
        assert jax.jvp(f, point[1:], (1.0,))[1] == pytest.approx(expected, abs=1e-5)


def test_the_derivative_of_a_run_at_rest_is_integrated_finely():
    static, field, start = 5 * S.T @ S + 0.5 * A.T @ A, S + S.T, level(8)

    def coherence(amplitude):
        model = tj.Model([static, (field, amplitude)], [0.1 * S], dims=(2, 4))
        return tj.exact(model, start, tj.Grid(3.0), 4, method="matrix_free").states[-1, 0, 1]

    right, left = (Case(static + h * field, [0.1 * S], start, 3.0, 4) for h in (1e-6, -1e-6))
    expected = (right.states() - left.states())[-1, 0, 1] / 2e-6
    assert jax.jvp(coherence, (0.0,), (1.0,))[1] == pytest.approx(expected, abs=1e-5)


def test_a_second_derivative_warns(plan):
    with pytest.warns(UserWarning, match="second derivative"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(lambda g: run(g, 0.2, plan=plan).states)), 0.3)
