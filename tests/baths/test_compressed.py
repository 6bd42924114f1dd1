"""The compressed influence functional, against closed forms and the hierarchy."""

import functools

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bath_answers import PLUS, UP, X, Z, decoherence, dephased, ohmic, trace_distance
from compression_problems import problem

import ttmjax as tj
from ttmjax._dilated.baths.compressed import building
from ttmjax._dilated.baths.compressed.equations import CompressedField
from ttmjax._dilated.lindblad.generators import build_generator

GRID, STEPS = tj.Grid(0.5), 20


def spin_boson(alpha, bias=0.0, temperature=0.0, cutoff=5.0, method="compressed"):
    bath = tj.Bath(Z / 2, tj.densities.Ohmic(2 * np.pi * alpha, cutoff), temperature)
    return tj.Model([X / 2, (Z / 2, bias)], baths=bath, bath_method=method)


@equinox.filter_jit
def as_matrix(field):
    return field(jnp.zeros(()), jnp.eye(4 * field.operators))


def is_compressed(result):
    return result.plan.hierarchy.depth is None


@functools.cache
def strong():
    return tj.solve(spin_boson(0.7, method="auto"), UP, GRID, STEPS, tol=1e-3)


def test_a_strong_bath_is_compressed_and_meets_its_tolerance():
    """The figures are from a separate compression with an exact quadrature, and good to 1e-5."""
    result = strong()
    true = (
        2
        * np.abs(
            result.states[np.array([4, 10, 20]), 0, 0] - np.array([0.846352, 0.75935, 0.690061])
        ).max()
    )
    assert is_compressed(result)
    assert result.error / 100 < true < result.error < 1e-3


def test_a_weak_bath_keeps_the_hierarchy_and_both_methods_agree():
    cheap, compressed = (
        tj.solve(spin_boson(0.01, 0.5, 1.0, method=method), UP, GRID, STEPS)
        for method in ("auto", "compressed")
    )
    assert is_compressed(compressed) and not is_compressed(cheap)
    assert trace_distance(cheap.states, compressed.states) < cheap.error + compressed.error


def test_strong_dephasing_follows_its_closed_form():
    model = tj.Model([0 * X, (Z, 0.0)], baths=spin_boson(1.0).baths, bath_method="compressed")
    result = tj.solve(model, PLUS, GRID, STEPS)
    truth = dephased(ohmic(np.pi / 2, 5.0), 0.0, result.times)
    assert result.error / 100 < trace_distance(result.states, truth) < result.error


@pytest.mark.slow
def test_a_long_run_keeps_its_trace_and_ends_in_equilibrium():
    model = spin_boson(0.5, 0.5, 0.2)
    run = tj.solve(model, UP, GRID, 10**6, tol=1e-3, save_every=10**4)
    limit = tj.equilibrate(model, UP, GRID, tol=1e-3)
    assert np.abs(np.trace(run.states, axis1=1, axis2=2) - 1).max() < 1e-10
    assert trace_distance(run.states[-1], limit.matrix) < run.error + limit.error < 2e-3


def test_a_saved_plan_repeats_its_run(tmp_path):
    tj.save(tmp_path / "plan.h5", strong().plan)
    plan = tj.load(tmp_path / "plan.h5")
    building.remembered.cache_clear()
    again = tj.solve(spin_boson(0.7), UP, GRID, STEPS, plan=plan)
    assert plan == strong().plan
    assert trace_distance(again.states, strong().states) < 1e-5
    assert strong().error / 2 < again.error < 2 * strong().error


def test_another_system_is_not_compressed_again():
    tj.solve(spin_boson(0.7), UP, GRID, STEPS, plan=strong().plan)
    before = building.remembered.cache_info().misses
    biased = tj.solve(spin_boson(0.7, 0.3), UP, GRID, STEPS, plan=strong().plan, throw=False)
    assert building.remembered.cache_info().misses == before
    assert trace_distance(biased.states, strong().states) > 100 * biased.error


@pytest.mark.parametrize("alpha", [0.001, 0.5, 1.5])
def test_no_mode_grows_while_the_levels_stay_put(alpha):
    still = build_generator(tj.Model(0 * Z, dims=(2, 1)), None)
    for size in strong().plan.hierarchy.sizes:
        field = CompressedField(still, building.build_compressed(spin_boson(alpha), size))
        assert np.linalg.eigvals(as_matrix(field)).real.max() < 1e-9


def test_bad_methods_are_refused():
    with pytest.raises(tj.TTMError, match="bath_method"):
        spin_boson(0.1, method="tempo")
    with pytest.raises(tj.TTMError, match="`depth`"):
        tj.Model(X, baths=spin_boson(0.1).baths, depth=3, bath_method="compressed")


@pytest.mark.slow
def test_derivatives_by_the_bath_follow_the_closed_form():
    def run(parameters, **how):
        bath = tj.Bath(Z, tj.densities.Ohmic(parameters[0], parameters[1]), parameters[2])
        model = tj.Model(0 * Z, baths=bath, bath_method="compressed")
        return tj.solve(model, PLUS, tj.Grid(0.25), 4, **how)

    point = np.array([1.0, 5.0, 0.5])
    plan = run(point).plan
    slopes = jax.jit(jax.grad(lambda at: run(at, plan=plan).states[-1, 0, 1].real))
    exact = lambda at: np.exp(-decoherence(ohmic(*at[:2]), at[2], 1.0)) / 2
    for at in (point, 0.8 * point):
        known = [(exact(at + shift) - exact(at - shift)) / 2e-4 for shift in 1e-4 * np.eye(3)]
        np.testing.assert_allclose(slopes(at), known, rtol=1e-3)
    assert jnp.isnan(slopes(point * [0, 1, 1])).all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_each_member_of_a_batch_has_its_own_error():
    plan = strong().plan

    def run(alpha):
        result = tj.solve(spin_boson(alpha), UP, GRID, STEPS, plan=plan)
        return result.states[np.array([4, 10, 20]), 0, 0].real, result.error, result.status

    found, errors, statuses = jax.jit(jax.vmap(run))(np.array([0.1, 0.3, 6.0]))
    known = [[0.418763, 0.406933, 0.377273], [0.620852, 0.394506, 0.511251]]
    assert (2 * np.abs(found[:2] - np.array(known)).max(axis=1) < errors[:2]).all()
    assert statuses.tolist() == [tj.Status.OK, tj.Status.OK, tj.Status.TOLERANCE_NOT_MET]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 11])
def test_seeded_models_against_qutip(seed):
    _, model, rho0, grid, steps, compared, truth = problem(seed)
    result = tj.solve(model, rho0, grid, steps, tol=1e-3)
    states, doubt = truth(result.error / 10)
    assert trace_distance(np.asarray(result.states)[compared], states) < result.error + doubt
