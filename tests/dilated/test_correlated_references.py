"""Embeddings with correlations, against plain superoperators and the exact evolution."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import ttmjax as tj

PAPER, GRID = tj.models.two_qubits(), tj.Grid(np.pi / 20, period=20)
COARSE = tj.Grid(np.pi / 5, period=5)
X, ONE = np.array([[0, 1.0], [1, 0]]), np.eye(2)
UNITS = np.eye(4).reshape(4, 2, 2).swapaxes(1, 2)  # in column-stacked order
TRACE = np.stack([np.kron(unit, ONE).ravel("F") for unit in UNITS])


def distance(one, other):
    return np.linalg.norm(np.asarray(one) - other, "nuc", axis=(-2, -1)).max()


def norms(tensors):
    return np.linalg.norm(tensors.array, 2, axis=(2, 3))


@functools.cache
def optimum():
    return tj.optimize_reference(*PAPER, GRID, 1, form="correlated", progress=False)


def embedding(strength):
    """A product, plus a correlation that tr_E removes."""
    image = lambda u: np.kron(u, np.diag([0.7, 0.3])) + strength * np.kron(X @ u @ X, X)
    return np.stack([image(unit).ravel("F") for unit in UNITS], axis=1)


def test_the_papers_model_has_no_memory_left():
    model, rho0 = PAPER
    found, exact = optimum(), np.asarray(tj.exact(model, rho0, GRID, 2200, accuracy=1e-12).states)
    tensors = tj.model_tensors(model, found.reference, GRID, 64)
    assert norms(tensors)[:, 1:].max() < 1e-7
    one = tj.Tensors(tensors.array[:, :1], GRID, tensors.status)
    assert distance(tj.propagate(one, exact[:201], 2200).states, exact) < 1e-6
    assert distance(tj.propagate(one, exact[:101], 2200).states, exact) > 1e-5

    assert 150 < found.exact_steps <= 200 and abs(found.reference.norm - 1.08) < 0.01
    run = tj.solve(model, rho0, GRID, 2200, memory=1, reference=found)
    error = distance(run.states, exact)
    assert error <= found.error_after + 1e-8 and found.error_after < 1e-6
    assert error <= run.error + 1e-8 and run.error < 1e-5


def test_its_exact_kernel_vanishes_too():
    kernel = lambda reference: np.abs(tj.exact_kernel(PAPER[0], reference, [0.5, 1.5], 0.4)).max()
    assert kernel(optimum()) < 1e-5 and kernel(ONE / 2) > 1


def test_maps_of_any_embedding_are_the_plain_ones():
    model, embeddings = PAPER[0], np.stack([embedding(0.1 * k) for k in range(5)])
    reference = tj.CorrelatedReference.from_superoperators(embeddings, COARSE, dims=(2, 2))
    maps = tj.dynamical_maps(model, reference, COARSE, 8)
    evolution = np.asarray(tj.propagator(model, 5 * COARSE.dt, 2 * COARSE.dt))
    np.testing.assert_allclose(maps.array[2, 2], TRACE @ evolution @ embeddings[2], atol=1e-8)
    tensors = tj.model_tensors(model, reference, COARSE, 8)
    np.testing.assert_allclose(tensors.array, tj.transfer_tensors(maps).array, atol=1e-8)
    joint = reference.embed([[0.2, 0.1j], [0, 0.8]], 3)
    np.testing.assert_allclose(joint.ravel("F"), embeddings[3] @ [0.2, 0, 0.1j, 0.8], atol=1e-12)

    product = tj.CorrelatedReference.from_product(np.diag([0.7, 0.3]), COARSE, dims=(2, 2))
    expected = tj.model_tensors(model, np.diag([0.7, 0.3]), COARSE, 8).array
    np.testing.assert_allclose(
        tj.model_tensors(model, product, COARSE, 8).array, expected, atol=1e-12
    )


def test_a_moving_embedding_gives_an_exact_master_equation():
    model, rho0 = PAPER
    embeddings = [embedding(0.2 * np.cos(2 * np.pi * k / 5 + 1)) for k in range(5)]
    reference = tj.CorrelatedReference.from_superoperators(embeddings, COARSE, dims=(2, 2))
    fine = tj.Grid(np.pi / 200, period=200)
    equation = tj.exact_master_equation(model, reference, fine, 40, rho0=rho0)
    exact = tj.exact(model, rho0, fine, 40).states
    assert distance(equation.solve(40, refine=4).states[::4], exact) < 2e-3


def test_it_trains_in_a_loop_of_ones_own():
    reference = tj.CorrelatedReference.from_product(ONE / 2, COARSE, dims=(2, 2))
    loss = lambda reference: jnp.log(
        tj.tail_loss(tj.model_tensors(PAPER[0], reference, COARSE, 8), 4)
    )
    optimizer = optax.adam(0.01)

    @jax.jit
    def step(reference, state):
        value, gradient = jax.value_and_grad(loss)(reference)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(reference, updates), state, value

    state, values = optimizer.init(reference), []
    for _ in range(60):
        reference, state, value = step(reference, state)
        values.append(value)
    assert min(values) < values[0] - np.log(5)
    joint = np.asarray(reference.embed(np.diag([0.2, 0.8]), 1))
    np.testing.assert_allclose(TRACE @ joint.ravel("F"), [0.2, 0, 0, 0.8], atol=1e-12)


def test_the_norm_stays_bounded_where_a_slow_mode_is_the_environments():
    """A fluctuator outlives the qubit's own modes, and the qubit hardly shows it."""
    lower, z = np.array([[0, 1], [0, 0]]), np.diag([1, -1])
    H = 0.5 * np.kron(X, ONE) + 0.1 * np.kron(z, z) + 0.05 * np.kron(X, X)
    model = tj.Model(H, [0.7 * np.kron(lower, ONE), 0.3 * np.kron(ONE, lower)], dims=(2, 2))
    rates, modes = scipy.linalg.eig(np.asarray(tj.liouvillian(model, 0.0)))
    slowest = modes[:, np.argsort(-rates.real)[:4]]
    assert np.linalg.norm(slowest @ np.linalg.inv(TRACE @ slowest), 2) > 10

    grid, rho0 = tj.Grid(0.5), np.diag([0, 0, 0, 1])
    exact = tj.exact(model, rho0, grid, 3000).states
    for bound, tail in ((3, 1e-9), (1.01, np.inf)):
        options = dict(form="correlated", max_norm=bound, max_iterations=60, progress=False)
        found = tj.optimize_reference(model, rho0, grid, 4, **options)
        assert found.reference.norm <= bound + 1e-9
        assert found.tail_after < min(tail, found.tail_before / 4)
        run = tj.solve(model, rho0, grid, 3000, memory=4, reference=found)
        assert distance(run.states, exact) <= found.error_after + 1e-9


def test_the_systems_own_modes_serve_where_the_slowest_do_not():
    model, rho0 = tj.models.qubit_and_mode(4, mode_frequency=1.0, coupling=0.4, damping=0.5)
    grid = tj.Grid(0.5)
    found = tj.optimize_reference(model, rho0, grid, 1, form="correlated", progress=False)
    assert found.origin == "system modes" and found.reference.norm < 2
    assert norms(tj.model_tensors(model, found, grid, 12))[:, 1:].max() < 1e-12


def test_a_transient_is_covered_by_the_exact_steps():
    model, rho0 = PAPER
    grid = tj.Grid(np.pi / 5, period=5, transient=3)
    found = tj.optimize_reference(model, rho0, grid, 1, form="correlated", progress=False)
    run = tj.solve(model, rho0, grid, 500, memory=1, reference=found)
    assert distance(run.states, tj.exact(model, rho0, grid, 500).states) < 1e-6


def test_it_is_saved_whole(tmp_path):
    tj.save(tmp_path / "optimum.h5", optimum())
    loaded = tj.load(tmp_path / "optimum.h5")
    assert jax.tree.structure(loaded) == jax.tree.structure(optimum())
    np.testing.assert_array_equal(loaded.reference.parameters, optimum().reference.parameters)


def test_bad_input_is_refused_by_name():
    build = lambda array: tj.CorrelatedReference.from_superoperators(array, COARSE, dims=(2, 2))
    transient = tj.CorrelatedReference.from_product(ONE / 2, tj.Grid(1, 1, 2), dims=(2, 2))
    cases = {
        "must have shape": lambda: build(embedding(0).T),
        "does not undo": lambda: build(2 * embedding(0)),
        "Hermitian": lambda: build(embedding(0.1j)),
        "one for each": lambda: build([embedding(0)] * 3),
        "another period": lambda: tj.model_tensors(PAPER[0], optimum(), COARSE, 2),
        "dims=": lambda: tj.model_tensors(tj.models.qubit_and_mode(3)[0], optimum(), GRID, 2),
        "memory_kernel": lambda: tj.exact_kernel(PAPER[0], transient, 1.0, 0.0),
        "max_norm": lambda: tj.optimize_reference(*PAPER, GRID, 1, form="correlated", max_norm=1),
        "only with form": lambda: tj.optimize_reference(*PAPER, GRID, 1, reference=optimum()),
    }
    for cause, call in cases.items():
        with pytest.raises(tj.TTMError, match=cause):
            call()


@pytest.mark.parametrize("make", [tj.model_tensors, tj.dynamical_maps])
def test_correlation_functions_warn_of_a_correlated_reference(make, tmp_path):
    H = 0.25 * np.kron(X, X) + np.kron(np.diag([0, 1]), ONE)
    model, grid = tj.Model(H, [np.kron(ONE, np.triu(X))], dims=(2, 2)), tj.Grid(0.1)
    reference = tj.CorrelatedReference.from_superoperators(embedding(0.05), grid, dims=(2, 2))
    tj.save(tmp_path / "made.h5", make(model, reference, grid, 8))
    with pytest.warns(RuntimeWarning, match="correlated reference"):
        tj.correlation(tj.load(tmp_path / "made.h5"), ONE / 2, 8, X, X)
