"""The ways of writing a Hamiltonian and its jump operators."""

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import qutip
from numpy.testing import assert_allclose
from plain import X, Z

import ttmjax as tj

LOWER = np.array([[0.0, 1], [0, 0]])


@pytest.mark.parametrize("kind", [np.array, jnp.array, dq.asqarray])
def test_a_batch_of_hamiltonians_is_not_summed(kind):
    batch = kind(np.array([X, Z, X + Z]))
    for H, jumps in [(batch, []), ([Z, batch], []), (Z, [batch])]:
        with pytest.raises(tj.TTMError, match="batch.*vmap or ttmjax.sweep"):
            tj.Model(H, jumps, dims=(2, 1))


def test_a_stack_of_jumps_is_a_list_of_them():
    model = tj.Model(Z, np.array([LOWER, X]), dims=(2, 1))
    assert_allclose(tj.liouvillian(model), plain.liouvillian(Z, [LOWER, X]), atol=1e-14)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_jump_that_is_a_sum(unit):
    rng = np.random.default_rng(0)
    a, b, c = (plain.random_matrix(rng, 2) for _ in range(3))
    jump = [a, (unit * b, lambda t: jnp.exp(2j * t) / unit), (c, tj.Cosine(0.5, 3.0))]
    model = tj.Model(Z, [jump, LOWER], dims=(2, 1))
    expected = plain.liouvillian(Z, [a + np.exp(0.8j) * b + 0.5 * np.cos(1.2) * c, LOWER])
    assert_allclose(tj.liouvillian(model, 0.4), expected, atol=1e-13)
    assert repr(model) == "Model(dims=(2, 1), terms=1, jumps=2, driven=True)"


def test_a_cavity_seen_from_a_displaced_frame_agrees_with_qutip():
    a, s = qutip.qeye(2) & qutip.destroy(5), qutip.sigmam() & qutip.qeye(5)
    H, start = 0.4 * (a.dag() * s + s.dag() * a), qutip.basis([2, 5], [0, 0])
    grid, one = tj.Grid(np.pi / 2, period=2), qutip.qeye([2, 5])
    model = tj.Model(H, [[a, (one, lambda t: 0.3 * jnp.exp(-2j * t))]])
    jump = qutip.QobjEvo([a, [one, lambda t: 0.3 * np.exp(-2j * t)]])
    options = {"atol": 1e-12, "rtol": 1e-11}
    states = qutip.mesolve(H, start, grid.time(np.arange(6)), [jump], options=options).states
    result = tj.exact(model, start, grid, 5, method="matrix_free")
    assert_allclose(result.states, [state.ptrace(0).full() for state in states], atol=1e-8)


def test_dims_come_from_tensor_factors():
    z, n = qutip.sigmaz(), qutip.num(3)
    assert tj.Model([np.eye(6), z & n]).dims == tj.Model(dq.asqarray(z & n)).dims == (2, 3)
    assert tj.Model(np.eye(6), [n & z]).dims == (3, 2)
    assert tj.Model(n).dims == (3, 1)
    assert tj.Model(z & n, dims=(6, 1)).dims == (6, 1)
    for H, cause in [(np.eye(6), "plain arrays"), (z & z & n, "2, 2, 3"), ([z & n, n & z], "3, 2")]:
        with pytest.raises(tj.TTMError, match=f"`dims` is needed.*{cause}"):
            tj.Model(H)


def test_a_drive_may_close_over_a_random_key():
    def angle(key):
        drive = lambda t: jax.random.normal(key) * jnp.cos(t)
        return jnp.angle(tj.propagator(tj.Model([(Z / 2, drive)], dims=(2, 1)), 1.0)[1, 1])

    key = jax.random.key(0)
    expected = pytest.approx(float(jax.random.normal(key)) * np.sin(1), abs=1e-9)
    assert angle(key) == expected
    assert jax.jit(lambda: angle(key))() == expected
    assert jax.jit(angle)(key) == expected


def test_checks_on_a_concrete_drive_raise_inside_jit():
    model = tj.Model([Z, (X, lambda t: jnp.cos(3 * t))], dims=(2, 1))
    run = lambda rho0: tj.exact(model, rho0, tj.Grid(np.pi / 5, 5), 20).states
    with pytest.raises(tj.TTMError, match="period=10"):
        jax.eval_shape(run, np.eye(2) / 2)
