import jax
import numpy as np
import optax
import plain
import pytest
from numpy.testing import assert_allclose
from random_models import random_case

import ttmjax as tj
from ttmjax._core.basis import from_real
from ttmjax._dilated.lindblad.scheme import build_process, choose_scheme
from ttmjax._dilated.references.response import map_response, maps_for

MODEL, RHO0 = tj.models.two_qubits()
GRID = tj.Grid(np.pi / 5, period=5)


def environment_of(vector, d):
    joint = plain.unvec(vector)
    return np.einsum("iaib->ab", joint.reshape(d, len(joint) // d, d, -1))


@pytest.mark.parametrize("held", [False, True])
def test_moving_references(held):
    case = random_case(4, period=2, transient=2)
    grid, sigma = case.grid, plain.random_state(np.random.default_rng(0), 2)
    generator = joint = lambda t: plain.liouvillian(case.hamiltonian(t), case.jumps(t))
    start, d = plain.vec(case.rho0), 2
    if held:
        embed = np.array([plain.vec(np.kron(sigma, plain.unvec(u))) for u in np.eye(9)]).T
        trace = np.array([plain.vec(environment_of(u, 2)) for u in np.eye(36)]).T
        generator, start, d = (lambda t: trace @ joint(t) @ embed), trace @ start, 1
    at = lambda t: plain.propagator(generator, grid.t0, t) @ start

    moving = tj.environment_reference(case.model, case.rho0, grid, hold=sigma if held else None)
    assert_allclose(moving.array[3], environment_of(at(grid.time(3)), d), atol=1e-9)
    state, slope = jax.jvp(moving, (grid.time(1.4),), (np.float64(1),))
    assert_allclose(state, environment_of(at(grid.time(1.4)), d), atol=1e-9)
    assert_allclose(
        slope, environment_of(generator(grid.time(1.4)) @ at(grid.time(1.4)), d), atol=1e-8
    )

    limit = lambda rho0: (
        tj.environment_reference(
            case.model, rho0, grid, hold=sigma if held else None, limit=True
        ).array
    )
    cycle = plain.propagator(generator, grid.time(2), grid.time(4))
    late = environment_of(np.linalg.matrix_power(cycle, 4096) @ at(grid.time(2)), d)
    assert_allclose((jax.jit(limit) if held else limit)(case.rho0)[::2], [late] * 2, atol=1e-7)


def test_trainable_references_are_density_matrices():
    rng, grid = np.random.default_rng(0), tj.Grid(0.3, period=5, t0=0.2)
    states = np.array([plain.random_state(rng, 3) for _ in range(5)])
    exact_forms = [
        tj.TrainableReference.per_phase(states, grid),
        tj.TrainableReference.fourier(states, grid, 2),
    ]
    for reference in exact_forms:
        assert_allclose(reference.on(grid), states, atol=1e-12)
    for reference in [*exact_forms, tj.TrainableReference.constant(states[0], rank=1)]:
        (leaf,) = jax.tree.leaves(reference)
        assert leaf.dtype == float
        values = np.linalg.eigvalsh(
            jax.tree.map(lambda x: rng.normal(size=x.shape), reference).on(grid)
        )
        assert_allclose(values.sum(axis=1), 1)
        assert values.min() > -1e-15
    assert_allclose(values[:, -1], 1)


@pytest.mark.parametrize("method", ["dense", "matrix_free"])
def test_maps_are_linear_in_the_reference(method):
    case = random_case(6)
    evolution = build_process(case.model, case.grid, choose_scheme(case.model, 5, 1, method))
    maps = from_real(
        np.asarray(maps_for(map_response(evolution, 4, case.model.dtype), case.references))
    )
    assert_allclose(maps, plain.maps(case.propagators, case.references, 2, 4, 2), atol=1e-9)


def true_error_and_tail(propagators, rho0, grid, reference, memory, steps):
    tensors = plain.tensors(plain.maps(propagators, np.asarray(reference), 2, 2 * memory))
    exact = plain.evolve(propagators, rho0, 2, steps)
    error = plain.trace_distance(
        plain.recur(tensors[:, :memory], exact[: memory + 1], steps), exact
    )
    norms, lags = np.linalg.norm(tensors, 2, axis=(2, 3)), np.arange(memory + 1, 2 * memory + 1)
    return error, max(norms[(k - lags) % grid.period, lags - 1].sum() for k in range(grid.period))


def test_optimisation_beats_the_standard_references():
    result = tj.optimize_reference(
        MODEL, RHO0, GRID, 8, tail_weight=0.5, max_iterations=100, progress=False
    )
    error, tail = true_error_and_tail(
        plain.paper_propagators(), RHO0, GRID, result.reference, 8, 500
    )
    # The best fixed reference, 1/2, gives 0.0256.
    assert error < 0.0256 / 2 and error <= result.error_after < result.error_before
    assert (result.tail_before, result.tail_after) == pytest.approx((0.09097, tail), rel=1e-4)
    assert result.equivalent_memory < 8 and result.losses.min() < result.losses[0]
    states = tj.solve(MODEL, RHO0, GRID, 500, memory=8, reference=result).states
    exact = plain.evolve(plain.paper_propagators(), RHO0, 2, 500)
    assert plain.trace_distance(states, exact) == pytest.approx(error, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.sgd(-5.0), optax.lbfgs(), optax.noisy_sgd(0.01, key=0)],
    ids=["ascent", "lbfgs", "noisy"],
)
def test_no_optimiser_makes_the_reference_worse(optimizer):
    result = tj.optimize_reference(
        MODEL, RHO0, GRID, 8, form="fourier", optimizer=optimizer, max_iterations=20, progress=False
    )
    error, _ = true_error_and_tail(plain.paper_propagators(), RHO0, GRID, result.reference, 8, 500)
    assert result.error_after <= result.error_before and error < 0.042551


@pytest.mark.slow
def test_the_reported_gain_is_that_of_the_runs():
    """A driven qubit on a thermal Kerr mode, whose tensors decay too unevenly to estimate from."""
    lower, x, z = np.diag(np.sqrt([1, 2, 3]), 1), np.eye(2)[::-1], np.diag([0.5, -0.5])
    number, a = lower.T @ lower, np.kron(np.eye(2), lower)
    static = np.kron(z, np.eye(4)) + np.kron(np.eye(2), 1.2 * number + 0.2 * number @ number)
    H = [static + 0.3 * np.kron(x, lower + lower.T), (np.kron(x, np.eye(4)), tj.Cosine(0.4, 2.0))]
    model, grid = tj.Model(H, [1.1 * a, 0.5 * a.T], dims=(2, 4)), tj.Grid(np.pi / 4, period=4)
    rho0 = np.kron(np.diag([1, 0]), np.diag([8, 4, 2, 1]) / 15)
    found = tj.optimize_reference(model, rho0, grid, 6, max_iterations=60, progress=False)
    truth = tj.exact(model, rho0, grid, 600).states
    before, after = (
        np.linalg.svd(run.states - truth, compute_uv=False).sum(-1).max()
        for run in (tj.solve(model, rho0, grid, 600, memory=6, reference=r) for r in (None, found))
    )
    assert after <= found.error_after < 1.5 * after
    assert np.isclose(found.error_before / found.error_after, before / after, rtol=0.05)
