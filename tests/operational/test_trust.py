import jax
import numpy as np
import paper_values
import plain
import pytest
from numpy.testing import assert_allclose
from plain import X, Z
from random_models import random_case, varied_case

import ttmjax as tj
from ttmjax._operational.tensors import modes

MODEL, RHO0 = tj.models.two_qubits()
GRID = tj.Grid(np.pi / 5, period=5)


def tensors_of(data, grid):
    return tj.transfer_tensors(tj.Maps.from_superoperators(data, grid, stacking="column"))


def paper_tensors(period, length, reference=plain.PAPER_REFERENCE):
    data = plain.maps(plain.paper_propagators(period), reference, 2, length)
    return tj.Tensors(plain.tensors(data), tj.Grid(np.pi / period, period), np.int32(0))


@pytest.mark.parametrize("row", [paper_values.TRUNCATIONS[k] for k in (0, 2, 4, 6, 7)])
def test_tail_error_and_stability_of_the_papers_model(row):
    period, memory, reference, error, tail = row
    report = tj.diagnose(
        paper_tensors(period, 2 * memory, paper_values.REFERENCES[reference]), memory
    )
    assert report.tail == pytest.approx(tail, rel=1e-4)
    assert report.error >= error
    assert report.stable == (error < 1) == ("UNSTABLE" not in str(report))


def test_the_unstable_case_raises():
    with pytest.raises(tj.TTMError, match="longer memory"):
        tj.solve(MODEL, RHO0, tj.Grid(np.pi / 20, 20), 2000, memory=16)
    with pytest.raises(tj.TTMError, match="unstable"):
        tj.steady_state(paper_tensors(20, 16))


def test_modes_of_a_markovian_qubit_and_maps_that_are_too_short():
    step = plain.propagator(plain.liouvillian(0.35 * Z, [np.sqrt(0.2) * np.eye(2, k=1)]), 0, 0.5)
    data = [np.linalg.matrix_power(step, k) for k in range(1, 9)]
    report = tj.diagnose(tensors_of(data, tj.Grid(0.5)))
    assert_allclose(report.rates, [0.1, 0.1, 0.2])
    assert_allclose(abs(report.frequencies), [0.7, 0.7, 0], atol=1e-12)
    assert report.spectral_radius == pytest.approx(np.exp(-0.05)) and report.error < 1e-12
    short = tj.diagnose(paper_tensors(5, 3))
    assert short.error == np.inf and "too short" in str(short)


def test_subspace_iteration_finds_the_slowest_modes(monkeypatch):
    tensors = paper_tensors(5, 40)
    joint = np.linalg.multi_dot(plain.paper_propagators()[::-1])
    expected = np.sort(abs(np.linalg.eigvals(joint)))[-2]
    monkeypatch.setattr(modes, "LARGEST_DENSE", 0)
    assert tj.diagnose(tensors).spectral_radius == pytest.approx(expected, abs=1e-5)


def test_a_traced_diagnosis_is_the_eager_one():
    tensors = paper_tensors(5, 16)
    eager, traced = (f(lambda t: tj.diagnose(t, 8))(tensors) for f in (lambda g: g, jax.jit))
    for name in ("norms", "tail", "spectral_radius", "rates", "trace_defect"):
        assert_allclose(getattr(traced, name), getattr(eager, name), rtol=1e-8, atol=1e-14)
    assert traced.error == pytest.approx(float(eager.error), rel=0.01)


def check_estimates(seeds):
    """Ratios of the estimate to the true error of plain truncation."""
    ratios = []
    for seed in seeds:
        case = varied_case(seed)
        d, transient = case.model.dims[0], case.grid.transient
        data = plain.maps(case.propagators, case.references, d, 24, transient)
        tensors = tj.Tensors(plain.tensors(data, transient), case.grid, np.int32(0))
        exact = case.states(1500)
        for memory in (12, 24):
            states = plain.recur(tensors.array[:, :memory], exact[: memory + 1], 1500, transient)
            error = plain.trace_distance(states, exact) if np.isfinite(states).all() else np.inf
            for history in (exact[:25], None):
                estimate = tj.diagnose(tensors, memory, history=history, steps=1500).error
                assert estimate >= error or error < 1e-8, (seed, memory)
                ratios += [estimate / error] * bool(1e-8 < error < 1)
    return ratios


def test_estimates_cover_the_true_error():
    assert np.median(check_estimates(range(8))) < 10


@pytest.mark.parametrize("save_every", [1, 1000])
def test_a_fit_with_large_coefficients_loses_no_digits_in_a_long_run(save_every):
    # Five slow modes seen through one number: the recursion's powers grow large before they decay.
    roots = np.array([0.9, 0.88, 0.86, 0.84, 0.82])
    array = np.zeros((1, 5, 4, 4), complex)
    feed = np.outer([1, 0, 0, -1], [1, 0, 0, -1]) / 2
    array[0] = -np.poly(roots)[1:, None, None] * feed
    array[0, 0] += (
        np.outer([1 + np.prod(1 - roots) / 2, 0, 0, 1 - np.prod(1 - roots) / 2], [1, 0, 0, 1]) / 2
    )
    history, grid = np.broadcast_to(np.eye(2) / 2, (6, 2, 2)), tj.Grid(1.0)
    result = tj.propagate(
        tj.Tensors(array, grid, np.int32(0)), history, 30_000, save_every=save_every
    )
    assert_allclose(result.states[-1], np.diag([0.75, 0.25]), atol=1e-9, rtol=0)


@pytest.mark.slow
def test_estimates_on_sixty_models():
    assert np.median(check_estimates(range(60))) < 10


@pytest.mark.parametrize("dt", [0.1, 0.001])
@pytest.mark.filterwarnings("ignore:The trace changes")
def test_a_deliberate_loss_is_kept_at_any_step(dt):
    loss = np.kron(np.eye(2), np.diag([0, 0.05])) + np.kron(np.diag([0, 0.05]), np.eye(2))
    step = plain.propagator(plain.liouvillian(X, [0.3 * Z]) - loss, 0, dt)
    assert_allclose(tj.steady_state(tensors_of([step], tj.Grid(dt))), 0, atol=1e-12)


def test_limit_cycle_and_the_billionth_step():
    case = random_case(5)
    tensors = tj.model_tensors(case.model, case.references, case.grid, 64)
    late = case.states(3002)
    assert_allclose(tj.steady_state(tensors), late[3000:], atol=1e-9, rtol=0)
    far = tj.propagate(tensors, np.eye(2) / 2, 2 * 10**9, save_every=10**9)
    assert_allclose(far.states[1:], late[3001:], atol=1e-9, rtol=0)


def test_leaps_match_steps():
    step = plain.propagator(plain.liouvillian(X, [0.003 * np.eye(2, k=1)]), 0, 1.0)
    other = plain.propagator(plain.liouvillian(Z), 0, 1.0)
    propagators, rho = [step, other, step, step], np.diag([1.0, 0])
    tensors = tensors_of(plain.maps(propagators, np.eye(1), 2, 2, 1), tj.Grid(1.0, 3, 1))
    expected = plain.evolve(propagators, rho, 2, 10000, 1)[::1001]
    assert_allclose(tj.propagate(tensors, rho, 10000, save_every=1001).states, expected, atol=1e-10)


def test_a_steady_state_that_is_not_unique():
    rng = np.random.default_rng(1)
    axis = (X + Z) / np.sqrt(2)
    generator = plain.liouvillian(np.kron(axis, X), [2 * np.kron(np.eye(2), np.eye(2, k=1))])
    data = plain.maps([plain.propagator(generator, 0, 1.0)], np.eye(2) / 2, 2, 30)
    tensors, rho = tensors_of(data, tj.Grid(1.0)), plain.random_state(rng, 2)
    with pytest.raises(tj.TTMError, match="not unique"):
        tj.steady_state(tensors)
    assert np.isnan(jax.jit(tj.steady_state)(tensors)).all()
    assert_allclose(tj.steady_state(tensors, rho)[0], (rho + axis @ rho @ axis) / 2, atol=1e-10)
    assert tj.diagnose(tensors).stable


@pytest.mark.filterwarnings("ignore:`history` is read")
def test_a_conserved_quantity_that_passes_through_the_memory():
    # Half of each population waits one step, so the limit is set by the delay.
    tensors = tj.Tensors(np.array([[np.diag([1, 0.5, 0.5, 1])] * 2]) / 2 + 0j, tj.Grid(1.0), 0)
    history = np.array([np.diag([1.0, 0]), np.diag([0.4, 0.6])])
    expected = plain.recur(tensors.array, history, 200)[-1]
    assert_allclose(tj.steady_state(tensors, history)[0], expected, atol=1e-12)


def test_sparse_saves_do_not_hide_an_unphysical_excursion():
    # The coherence is multiplied by 3 and then by 0.1 in turn, and ends at zero.
    array = np.array([np.diag([1, c, c, 1]) for c in (3, 0.1)], complex)[:, None]
    tensors = tj.Tensors(array, tj.Grid(1.0, period=2), np.int32(0))
    for save_every in (1, 2, 10**4):
        with pytest.raises(tj.TTMError, match="unphysical"):
            tj.propagate(tensors, np.full((2, 2), 0.5), 10**4, save_every=save_every)
    assert tj.propagate(tensors, np.full((2, 2), 0.5), 0, save_every=2).status == tj.Status.OK


def test_a_small_trace_defect_counts_in_a_long_run():
    step = (1 - 1e-6) * plain.propagator(plain.liouvillian(X, [np.eye(2, k=1)]), 0, 0.5)
    tensors = tensors_of([np.linalg.matrix_power(step, k) for k in range(1, 9)], tj.Grid(0.5))
    for steps in (1000, 10**6):
        loss = 1 - (1 - 1e-6) ** steps
        assert loss <= tj.diagnose(tensors, steps=steps).error <= 3 * loss
    with pytest.warns(UserWarning, match="repair"):
        tj.propagate(tensors, np.eye(2) / 2, 10**6, save_every=10**6)


def test_several_kets_are_not_read_as_a_history():
    with pytest.raises(tj.TTMError, match="several kets"):
        tj.propagate(paper_tensors(5, 8), np.eye(2)[:, :, None], 50)
