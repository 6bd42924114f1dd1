"""The joint limit, against null spaces and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip as qt

import ttmjax as tj

LOWER, ONE = np.array([[0, 1.0], [0, 0]]), np.eye(2)
X, Z = LOWER + LOWER.T, np.diag([1.0, -1])
GRID = tj.Grid(0.5)


def distance(one, other):
    return np.linalg.norm(np.asarray(one) - other, "nuc", axis=(-2, -1)).max()


def null_state(H, jumps):
    return qt.steadystate(qt.Qobj(H), [qt.Qobj(jump) for jump in jumps]).full()


def system_of(joint):
    return np.einsum("iaja->ij", joint.reshape(2, len(joint) // 2, 2, -1))


def pair(drive, coupling=0.7, slow=1.0):
    """A driven qubit that exchanges with a lossy one."""
    exchange = np.kron(LOWER.T, LOWER) + np.kron(LOWER, LOWER.T)
    H = np.kron(Z, ONE) * 0.2 + drive * np.kron(X, ONE) + coupling * exchange
    return H, [slow * np.kron(ONE, LOWER)]


def model_of(equation):
    return tj.Model(*equation, dims=(2, len(equation[0]) // 2))


MIXED, GROUND = np.eye(4) / 4, np.diag([1.0, 0, 0, 0])


@pytest.mark.parametrize("method", ["auto", "matrix_free"])
@pytest.mark.parametrize("coupling", [0.7, 3e-3])
def test_the_steady_state_is_within_its_error(method, coupling):
    equation = pair(0.6, coupling)
    state = tj.equilibrate(model_of(equation), GROUND, GRID, method=method)
    assert distance(state.matrix, null_state(*equation)) <= state.error <= 1e-6


@pytest.mark.parametrize("method", ["auto", "matrix_free"])
def test_a_weak_slow_mode_is_followed_to_its_end(method):
    """A fluctuator shifts the qubit, and flips once in ten million steps."""
    H = 0.3 * np.kron(X, ONE) + np.kron(Z, np.diag([0, 1]))
    jumps = [np.kron(LOWER, ONE), 4e-4 * np.kron(ONE, LOWER), 2e-4 * np.kron(ONE, LOWER.T)]
    state = tj.equilibrate(model_of((H, jumps)), GROUND, GRID, tol=1e-4, method=method)
    assert distance(state.matrix, null_state(H, jumps)) <= state.error <= 1e-4


@pytest.mark.parametrize("method", ["auto", "matrix_free"])
def test_with_a_conserved_quantity_the_limit_depends_on_the_start(method):
    driven = lambda sign: null_state(0.4 * X + sign * 0.3 * Z, [LOWER])
    model = model_of((0.4 * np.kron(ONE, X) + 0.3 * np.kron(Z, Z), [np.kron(ONE, LOWER)]))
    for p in (0.2, 0.9):
        ket = np.kron([p**0.5, (1 - p) ** 0.5], [1, 0])
        state = tj.equilibrate(model, ket, GRID, method=method)
        expected = np.kron(np.diag([p, 0]), driven(1)) + np.kron(np.diag([0, 1 - p]), driven(-1))
        assert distance(state.matrix, expected) <= state.error <= 1e-6


def test_what_oscillates_for_ever_is_refused_by_name():
    H, jumps = pair(0.6, coupling=0.0)
    with pytest.raises(tj.TTMError, match="undamped"):
        tj.equilibrate(model_of((H, jumps)), GROUND, GRID)
    # A step of exactly one turn must not pass for rest.
    turning = model_of((2 * np.pi * np.kron(X, ONE), jumps))
    assert tj.equilibrate(turning, GROUND, GRID, throw=False).status == tj.Status.NO_LIMIT
    assert tj.equilibrate(turning, MIXED, GRID).error < 1e-6


def test_an_environment_that_turns_once_in_two_periods_is_refused():
    drive = (1.2 * np.kron(X, ONE), tj.Cosine(1.0, 2.0))
    H, jumps = np.kron(Z, ONE) + 0.5 * np.kron(ONE, Z), [0.6 * np.kron(LOWER, ONE)]
    model, grid = tj.Model([H, drive], jumps, dims=(2, 2)), tj.Grid(np.pi / 4, period=4)
    for start, status in ((np.ones((4, 4)) / 4, tj.Status.NO_LIMIT), (MIXED, tj.Status.OK)):
        state = tj.equilibrate(model, start, grid, method="matrix_free", throw=False)
        assert state.status == status


def test_the_limit_cycle_stays_put_and_follows_the_phases_of_the_grid():
    model, rho0 = tj.models.two_qubits()
    grid = tj.Grid(np.pi / 5, period=5)
    late = tj.exact(model, rho0, grid, 4004, accuracy=1e-13).states[-5:]
    state = tj.equilibrate(model, rho0, grid)
    assert distance(state.states, late) <= state.error + 1e-11
    run = tj.solve(model, state, grid, 404)
    assert state.error <= run.error <= 1e-6
    assert distance(run.states.reshape(-1, 5, 2, 2), state.states) <= run.error
    shifted = tj.equilibrate(model, rho0, tj.Grid(np.pi / 5, period=5, transient=2))
    assert distance(shifted.states, late) <= shifted.error + 1e-11


def test_the_state_goes_wherever_rho0_does():
    before, after = pair(0.6), model_of(pair(0.1, 0.3))
    state, joint = tj.equilibrate(model_of(before), GROUND, GRID), null_state(*before)
    pulse = [np.diag([1, 0.5]) @ X]
    calls = [
        lambda rho0: tj.solve(after, rho0, GRID, 8).states,
        lambda rho0: tj.solve(after, rho0, GRID, 8, memory=4).states,
        lambda rho0: tj.exact(after, rho0, GRID, 8).states,
        lambda rho0: tj.superchannel(after, rho0, GRID, 8).array,
        lambda rho0: tj.product_decomposition(rho0, dims=(2, 2)).environment,
        lambda rho0: tj.environment_reference(after, rho0, GRID).array,
        lambda rho0: (
            tj.exact(after, tj.prepare(rho0, pulse, dims=(2, 2), normalize=True), GRID, 8).states
        ),
    ]
    for call in calls:
        np.testing.assert_allclose(call(state), call(joint), atol=1e-8)


@pytest.mark.parametrize("method", ["auto", "matrix_free"])
def test_the_errors_of_start_and_run_meet_the_tolerance_together(method):
    H = 0.3 * np.kron(X, ONE) + np.kron(Z, np.diag([0, 1]))
    jumps = [np.kron(LOWER, ONE), 4e-4 * np.kron(ONE, LOWER), 2e-4 * np.kron(ONE, LOWER.T)]
    state = tj.equilibrate(model_of((H, jumps)), GROUND, GRID, tol=1e-7)
    quenched, start = model_of(pair(0.6)), float(state.placed().error)
    for share in (1 + 1e-9, 1.001, 1.1, 2):
        tol = share * start
        run = tj.solve(quenched, state, GRID, 200, tol=tol, method=method, throw=False)
        assert (run.status == tj.Status.OK) == (run.error <= tol) and run.plan.tol == tol
        assert run.status == tj.Status.OK or share < 1.1
    assert tj.solve(quenched, state, GRID, 200, plan=run.plan).error <= tol


def test_an_unlikely_outcome_magnifies_the_error():
    equation = pair(0.01)
    state = tj.equilibrate(model_of(equation), GROUND, GRID, method="matrix_free")
    clicked = tj.prepare(state, LOWER, dims=(2, 2), normalize=True)
    expected = tj.prepare(null_state(*equation), LOWER, dims=(2, 2), normalize=True)
    assert distance(clicked.matrix, expected) <= clicked.error
    assert clicked.error > 1000 * state.error
    assert tj.solve(model_of(equation), clicked, GRID, 8).error <= 1e-6


@pytest.mark.parametrize("method", ["auto", "matrix_free"])
def test_a_plan_gives_derivatives_and_batches(method):
    plan = tj.equilibrate(model_of(pair(0.6)), GROUND, GRID, method=method).plan.enlarged()

    def coherence(drive):
        state = tj.equilibrate(model_of(pair(drive)), GROUND, GRID, plan=plan)
        return state.states[0, 0, 1].imag + state.states[0, 0, 1].real, state.status

    def expected(drive):
        value = system_of(null_state(*pair(drive)))[0, 1]
        return value.imag + value.real

    # Without a drive the start is already at rest, but the derivative is not zero.
    drives = np.array([0.0, 0.3, 0.9])
    (values, statuses), slopes = jax.jit(jax.vmap(jax.value_and_grad(coherence, has_aux=True)))(
        drives
    )
    assert not statuses.any()
    np.testing.assert_allclose(values, [expected(x) for x in drives], atol=1e-8)
    differences = [(expected(x + 1e-5) - expected(x - 1e-5)) / 2e-5 for x in drives]
    np.testing.assert_allclose(slopes, differences, atol=1e-6)


def test_bad_input_is_refused_by_name():
    model = model_of(pair(0.6))
    state = tj.equilibrate(model, GROUND, GRID)
    single = tj.Model(*pair(0.6), dims=(2, 2), precision="single")
    cases = {
        "chooses sizes": lambda: jax.grad(
            lambda x: tj.equilibrate(model_of(pair(x)), GROUND, GRID).error
        )(jnp.ones(())),
        "not made by equilibrate": lambda: tj.equilibrate(
            model, GROUND, GRID, plan=tj.solve(model, GROUND, GRID, 8).plan
        ),
        "Both": lambda: tj.equilibrate(model, GROUND, GRID, tol=1e-3, plan=state.plan),
        "evenly": lambda: tj.equilibrate(model, GROUND, tj.Grid.from_times([0, 1, 3])),
        "double": lambda: tj.equilibrate(single, GROUND, GRID),
        "density matrix": lambda: tj.equilibrate(model, np.kron(Z, ONE), GRID),
        "dims": lambda: tj.solve(tj.Model(Z, dims=(2, 1)), state, GRID, 8),
        "larger tol": lambda: tj.equilibrate(model, GROUND, GRID, tol=1e-16),
    }
    for cause, call in cases.items():
        with pytest.raises(tj.TTMError, match=cause):
            call()
