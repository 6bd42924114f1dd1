"""QuTiP and dynamiqs objects as the operators and states of every solver."""

import dynamiqs as dq
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import qutip
from numpy.testing import assert_allclose

import ttmjax as tj

X, Y, Z, ONE = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2)
STATIC = ((X + 0.3 * Y) & ONE) + 0.6 * (Z & X) + (ONE & Z)
DRIVE, JUMP = Y & Y, 2 * (ONE & qutip.sigmam())
KET, TAU = qutip.Qobj([[0.6], [0.8j]]), qutip.basis(2, 1)
GRID, STEPS = tj.Grid(np.pi / 4, period=2), 6
KINDS = pytest.mark.parametrize("kind", [lambda x: x, dq.asqarray], ids=["qutip", "dynamiqs"])


@pytest.fixture(scope="module")
def expected():
    H = [STATIC, [DRIVE, lambda t: np.cos(4 * t)]]
    options = {"atol": 1e-12, "rtol": 1e-11}
    result = qutip.mesolve(H, KET & TAU, GRID.time(np.arange(STEPS + 1)), [JUMP], options=options)
    return [state.ptrace(0) for state in result.states]


def model(kind):
    H = [kind(STATIC), [kind(DRIVE), lambda t: jnp.cos(4 * t)]]
    return tj.Model(H, [kind(JUMP)], dims=(2, 2))


@KINDS
def test_exact_and_back_to_qobj(kind, expected):
    states = tj.exact(model(kind), kind(KET & TAU), GRID, STEPS).to_qobj()
    assert max((ours - theirs).norm() for ours, theirs in zip(states, expected, strict=True)) < 1e-7


@KINDS
def test_solve_with_a_reference_and_observables(kind, expected):
    for reference in (kind(TAU), [kind(TAU.proj())] * 2, lambda t: kind(TAU)):
        solution = tj.solve(
            model(kind),
            kind((KET & TAU).proj()),
            GRID,
            STEPS,
            memory=STEPS,
            reference=reference,
            observables=[kind(Y), kind(Z)],
        )
        assert_allclose(solution.expect, qutip.expect([Y, Z], expected), atol=1e-7)
    with pytest.raises(tj.TTMError, match="store_states=True"):
        solution.to_qobj()


def test_e_ops_on_the_joint_space(expected):
    solution = tj.exact(model(lambda x: x), KET & TAU, GRID, STEPS, observables=[Y & ONE, Z & ONE])
    assert_allclose(solution.expect, qutip.expect([Y, Z], expected), atol=1e-7)


@KINDS
def test_maps_and_propagate(kind, expected):
    tensors = tj.transfer_tensors(tj.dynamical_maps(model(kind), kind(TAU), GRID, STEPS))
    for history in (kind(KET), [kind(state) for state in expected[:3]]):
        solution = tj.propagate(tensors, history, STEPS, observables=kind(Y))
        assert_allclose(solution.expect[0], qutip.expect(Y, expected), atol=1e-7)


def test_to_qobj_sets_tensor_factors_and_nests_a_batch():
    states = np.array([[plain.random_state(np.random.default_rng(k), 6)] for k in range(2)])
    solution = tj.Solution(
        np.zeros((2, 1)), states, np.zeros((2, 0, 1)), np.zeros(2), 0, np.ones(2)
    )
    for dims in ([2, 3], (2, 3), [[2, 3], [2, 3]]):
        assert_allclose(
            solution.to_qobj(dims)[1][0].ptrace(0).full(), plain.reduce(states[1, 0], 2)
        )
