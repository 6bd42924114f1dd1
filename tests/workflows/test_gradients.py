"""Derivatives against central differences of the plain SciPy computation."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from plain import X, Y, Z

import ttmjax as tj

RNG = np.random.default_rng(7)
STATIC, EXTRA, DRIVE = (plain.random_hermitian(RNG, 4) for _ in range(3))
JUMP = 2 * np.kron(np.eye(2), np.eye(2, k=1)) + 0.2 * plain.random_matrix(RNG, 4)
FIRST, SECOND = plain.random_state(RNG, 4), plain.random_state(RNG, 4)
# Operator, jump, drive amplitude, drive frequency, initial state and reference.
POINT = np.array([0.3, 1.1, 0.8, 2.0, 0.4, 0.2])
MEMORY, STEPS = 4, 30


def differences(function, point, step=1e-4):
    rows = []
    for shift in step * np.eye(len(point)):
        near, far = (function(point + k * shift) - function(point - k * shift) for k in (1, 2))
        rows.append((8 * near - far) / (12 * step))
    return np.array(rows).T


def inputs(p):
    references = (np.eye(2) + p[5] * np.array([X, Y + Z])) / 2
    return STATIC + p[0] * EXTRA, p[1] * JUMP, p[4] * FIRST + (1 - p[4]) * SECOND, references


def ours(p, method):
    static, jump, rho0, references = inputs(p)
    model = tj.Model([static, (DRIVE, lambda t: p[2] * jnp.cos(p[3] * t))], [jump], dims=(2, 2))
    grid = tj.Grid(np.pi / p[3], period=2)
    result = tj.solve(
        model,
        rho0,
        grid,
        STEPS,
        memory=MEMORY,
        reference=references,
        observables=[Y],
        method=method,
    )
    return result.expect[0].real.sum()


def theirs(p):
    static, jump, rho0, references = inputs(p)
    generator = lambda t: plain.liouvillian(static + p[2] * np.cos(p[3] * t) * DRIVE, [jump])
    dt = np.pi / p[3]
    propagators = [plain.propagator(generator, k * dt, (k + 1) * dt) for k in range(2)]
    tensors = plain.tensors(plain.maps(propagators, references, 2, MEMORY))
    states = plain.recur(tensors, plain.evolve(propagators, rho0, 2, MEMORY), STEPS)
    return np.einsum("ij,tji->", Y, states).real


@pytest.fixture(scope="module")
def expected():
    return differences(theirs, POINT)


@pytest.mark.parametrize("method", ["dense", "matrix_free"])
def test_reverse_mode_through_solve(method, expected):
    value, gradient = jax.jit(jax.value_and_grad(ours), static_argnums=1)(POINT, method)
    assert value == pytest.approx(theirs(POINT), abs=1e-8)
    assert_allclose(gradient, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", ["dense", pytest.param("matrix_free", marks=pytest.mark.slow)])
def test_forward_mode_through_solve(method, expected):
    slope = lambda direction: jax.jvp(lambda p: ours(p, method), (POINT,), (direction,))[1]
    assert_allclose(jax.jit(jax.vmap(slope))(np.eye(6)), expected, atol=1e-6, rtol=0)


def test_transforms_compose():
    def population(coupling):
        model = tj.Model([STATIC, (EXTRA, coupling)], [JUMP], dims=(2, 2))
        return tj.solve(model, FIRST, tj.Grid(1.0), 9, memory=3).states[-1, 0, 0].real

    def reference(p):
        propagators = [plain.propagator(plain.liouvillian(STATIC + p[0] * EXTRA, [JUMP]), 0, 1)]
        tau = np.einsum("iaib->ab", FIRST.reshape(2, 2, 2, 2))
        tensors = plain.tensors(plain.maps(propagators, tau, 2, 3))
        return plain.recur(tensors, plain.evolve(propagators, FIRST, 2, 3), 9)[-1, 0, 0].real

    both = lambda g: jax.jvp(jax.grad(population), (g,), (1.0,))
    slopes, curvatures = jax.jit(jax.vmap(both))(np.array([0.0, 0.7]))
    slope = lambda p: differences(reference, p, 1e-3)[0]
    for g, first, second in zip([0.0, 0.7], slopes, curvatures, strict=True):
        assert first == pytest.approx(slope(np.array([g])), abs=1e-8)
        assert second == pytest.approx(differences(slope, np.array([g]), 1e-3)[0], abs=1e-6)


def test_the_default_reference_of_a_coherence_is_differentiated():
    start = lambda p: jnp.kron(np.eye(2, k=1), jnp.diag(jnp.array([p, 1 - p])))
    model = tj.Model(STATIC, [JUMP], dims=(2, 2))
    ours = lambda p: tj.solve(model, start(p), tj.Grid(1.0), 9, memory=2).states[-1, 0, 1].real

    def reference(p):
        propagators = [plain.propagator(plain.liouvillian(STATIC, [JUMP]), 0, 1)]
        tensors = plain.tensors(plain.maps(propagators, np.diag([p[0], 1 - p[0]]), 2, 2))
        return plain.recur(tensors, [np.eye(2, k=1)], 9)[-1, 0, 1].real

    expected = differences(reference, np.array([0.3]))[0]
    assert jax.jit(jax.grad(ours))(0.3) == pytest.approx(expected, abs=1e-8)


def test_edges_of_pulses_and_a_drive_at_zero_amplitude():
    def angle(p):
        square = tj.Pulse(p[0], p[1], p[2], shape="square")
        steps = tj.PiecewiseConstant(jnp.array([0.2, p[3], 2.0]), jnp.array([0.3, -0.2]))
        model = tj.Model([(Z / 2, f) for f in (square, steps, tj.Cosine(p[4], 50.0))], dims=(2, 1))
        states = tj.exact(model, np.full((2, 2), 0.5), tj.Grid(0.5, transient=2), 2).states
        return jnp.angle(states[-1, 1, 0])

    # The step at 0.5 lies on a grid point, and the pulse runs past the end at t = 1.
    gradient = jax.jit(jax.grad(angle))(np.array([0.7, 0.95, 0.3, 0.5, 0.0]))
    assert_allclose(gradient, [0.2, -0.7, 0.35, 0.5, np.sin(50) / 50], atol=1e-8)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_second_derivatives_of_a_drive_that_takes_hundreds_of_sub_steps(outer):
    def coherence(amplitude):
        model = tj.Model([(Z / 2, tj.Cosine(amplitude, 1.0))], dims=(2, 1))
        states = tj.exact(model, np.full((2, 2), 0.5), tj.Grid(np.pi / 2, 4), 1).states
        return states[1, 0, 1].real

    # The coherence is cos(amplitude) / 2, and the members finish after different counts.
    amplitudes = np.array([0.3, 200.0])
    derivatives = outer(lambda a: (jax.grad(coherence)(a),) * 2, has_aux=True)
    curvatures, slopes = jax.jit(jax.vmap(derivatives))(amplitudes)
    assert_allclose(slopes, -np.sin(amplitudes) / 2, atol=1e-7)
    assert_allclose(curvatures, -np.cos(amplitudes) / 2, atol=1e-7)


@pytest.mark.slow
def test_reverse_mode_through_banded_operators():
    lower = np.kron(np.eye(2), np.diag(np.sqrt(np.arange(1, 7)), 1))
    static = np.kron(Z, np.eye(7)) + lower.T @ lower + np.kron(X, np.eye(7)) @ (lower + lower.T)
    drive, start = 1j * (lower - lower.T), np.diag(np.eye(14)[0])

    def population(amplitude):
        model = tj.Model([static, (drive, tj.Cosine(amplitude, 2.0))], [lower], dims=(2, 7))
        grid = tj.Grid(np.pi / 2, 2)
        return tj.solve(model, start, grid, 2, memory=2, method="matrix_free").states[2, 0, 0].real

    def reference(p):
        fixed, driven = plain.liouvillian(static, [lower]), plain.liouvillian(drive, [])
        step = plain.propagator(lambda t: fixed + p[0] * np.cos(2 * t) * driven, 0, np.pi)
        return plain.evolve([step], start, 2, 1)[-1][0, 0].real

    expected = differences(reference, np.array([0.6]), 1e-2)[0]
    assert jax.jit(jax.grad(population))(0.6) == pytest.approx(expected, abs=1e-6)


def test_raw_maps_to_long_run_and_steady_state():
    rng = np.random.default_rng(2)
    one, other = (
        plain.maps(plain.random_propagators(rng, 2, 2, 2), np.eye(2) / 2, 2, 5) for _ in range(2)
    )

    def outputs(weight):
        data = (1 - weight) * one + weight * other
        maps = tj.Maps.from_superoperators(data, tj.Grid(0.5, 2), stacking="column")
        tensors = tj.transfer_tensors(maps)
        late = tj.propagate(tensors, np.diag([1, 0]), 2000).states[-1]
        return jnp.stack([late[0, 1].real, tj.steady_state(tensors)[0, 0, 1].real])

    def reference(p):
        tensors = plain.tensors((1 - p[0]) * one + p[0] * other)
        return plain.recur(tensors, [np.diag([1, 0])], 2000)[-1, 0, 1].real

    expected = differences(reference, np.array([0.1]))[0]
    assert_allclose(jax.jit(jax.jacrev(outputs))(0.1), [expected] * 2, atol=1e-7)


def test_finite_at_zero_tensors_and_at_pure_and_mixed_references():
    def measures(coupling, reference):
        H = [np.kron(Z, np.eye(2)), (np.kron(X, X), coupling)]
        jumps = [np.kron(np.eye(2, k=1), np.eye(2)), 2 * np.kron(np.eye(2), np.eye(2, k=1))]
        tensors = tj.model_tensors(tj.Model(H, jumps, dims=(2, 2)), reference, tj.Grid(1.0), 6)
        report = tj.diagnose(tensors, 3, steps=40)
        losses = tj.tail_loss(tensors, 3) + tj.error_loss(tensors, 3, steps=40)
        return losses + report.tail + report.error + report.spectral_radius

    gradient = jax.jit(jax.value_and_grad(measures, argnums=(0, 1)))
    for state in (np.diag([1.0, 0]), np.eye(2) / 2):
        value, slopes = gradient(0.0, tj.TrainableReference.constant(state))
        assert value == pytest.approx(np.exp(-0.5), abs=1e-9)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_gradient_memory_grows_far_slower_than_the_steps():
    tensors = tj.Tensors(np.zeros((40, 30, 4, 4), complex), tj.Grid(1.0, 40), np.int32(0))

    def working_memory(steps):
        def loss(array):
            run = tj.Tensors(array, tensors.grid, tensors.status)
            return tj.propagate(run, np.eye(2) / 2, steps, save_every=500).states.real.sum()

        compiled = jax.jit(jax.grad(loss)).lower(tensors.array).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    # Keeping every step's 120 pending numbers would take 960 MB.
    assert working_memory(10**6) < 50e6


def flipped(amplitude, end):
    """The chance that a resonant drive flips a qubit, which is sin²(amplitude · sin(end))."""
    model = tj.Model([(X, tj.Cosine(amplitude, 1.0))], dims=(2, 1))
    return tj.propagator(model, end)[3, 0].real


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_refused_integration_has_no_derivative(mode):
    assert np.isnan(jax.jit(mode(flipped))(0.3, 1e8))


def test_a_healthy_gradient_makes_no_nan_on_the_way():
    with jax.debug_nans(True):
        slope = jax.grad(flipped)(0.3, 1.0)
    assert slope == pytest.approx(np.sin(0.6 * np.sin(1)) * np.sin(1), rel=1e-7)
