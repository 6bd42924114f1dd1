"""The differentiable while loop, against a scan of the same turns and a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ttmjax._core.loops import reversible_while

START = np.array([0.3, -0.7])


def step(x, rate, k):
    return x + rate * jnp.sin(x[::-1] + 0.1 * k)


def looped(rate, start, turns):
    body = lambda now: (now[0] + 1, step(now[1], rate, now[0]))
    return (reversible_while(lambda now: now[0] < turns, body, (0, start), 1000)[1] ** 2).sum()


def scanned(rate, start, turns):
    body = lambda x, k: (jnp.where(k < turns, step(x, rate, k), x), None)
    return (jax.lax.scan(body, start, np.arange(1000))[0] ** 2).sum()


def agree(one, other):
    for left, right in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(left, right, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_first_derivatives_at_any_number_of_turns(mode):
    ours, plain = (jax.jit(mode(function, (0, 1))) for function in (looped, scanned))
    for turns in (0, 1, 2, 7, 8, 9, 16, 63, 64, 65, 73, 511, 512, 513, 1000):
        agree(ours(0.05, START, turns), plain(0.05, START, turns))


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_inside_a_scan(outer, inner):
    def twice(function):
        def total(rate):
            body = lambda x, _: (x + 0.01 * jax.checkpoint(function)(rate, x, 11), None)
            return jax.lax.scan(body, START, length=2)[0].sum()

        return jax.jit(outer(inner(total)))(0.05)

    agree(twice(looped), twice(scanned))


def test_members_of_a_batch_end_at_different_turns():
    turns, rates = np.array([0, 3, 20, 70]), np.array([0.05, 0.02, 0.04, 0.03])

    def derivatives(function):
        each = jax.vmap(jax.grad(function, (0, 1)), (0, None, 0))(rates, START, turns)
        total = lambda *shared: jax.vmap(function, (None, None, 0))(*shared, turns).sum()
        return each, jax.grad(total, (0, 1))(0.05, START)

    agree(derivatives(looped), derivatives(scanned))


def test_a_part_of_the_state_that_nothing_moves_gets_no_derivative():
    def total(factor):
        # The root's slope at 0 is infinite, and would give NaN with a tangent of 0.
        body = lambda now: (now[0] + 1.0, now[1] + factor * jnp.sqrt(now[0]))
        return reversible_while(lambda now: now[0] < 3, body, (0.0, 0.0), 3)[1]

    for mode in (jax.jacfwd, jax.jacrev):
        assert mode(total)(2.0) == pytest.approx(1 + 2**0.5)


def test_a_batched_derivative_can_be_transposed():
    def pulled(function):
        linear = jax.linearize(lambda rate: function(rate, START, 12), 0.05)[1]
        return jax.linear_transpose(jax.vmap(linear), np.ones(3))(np.arange(3.0))

    agree(pulled(looped), pulled(scanned))


def test_a_member_that_has_finished_takes_no_nan_from_the_turns_of_others():
    def total(factor, turns):
        body = lambda now: (now[0] + 1, now[1] + factor * jnp.sqrt(turns - 1.0 - now[0]))
        return reversible_while(lambda now: now[0] < turns, body, (0, 0.0), 9)[1]

    slopes = jax.vmap(jax.grad(total), (None, 0))(2.0, np.array([2, 5]))
    np.testing.assert_allclose(slopes, [1, np.sqrt(np.arange(5)).sum()])
