"""Coefficients as QuTiP's users write them. `.ci/run` repeats these with Cython installed."""

import functools
import math
import os

import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose
from plain import X, Z

import ttmjax as tj

pytestmark = pytest.mark.filterwarnings(
    "error::ttmjax.TTMWarning", "ignore:`cython`", "ignore:The signature f"
)
GAUSSIAN = "A*exp(-((t-c)/w)**2)"


def area(drive, end=1.0, args=None):
    model = tj.Model([(Z / 2, drive)], dims=(2, 1), args=args)
    return float(jnp.angle(tj.propagator(model, end)[1, 1]))


@pytest.mark.skipif("TTMJAX_EXPECT_CYTHON" not in os.environ, reason="Cython is optional")
def test_strings_are_compiled_where_that_is_expected():
    coefficient = qutip.coefficient(GAUSSIAN, args={"A": 1.0, "c": 0.5, "w": 0.1})
    assert type(coefficient).__name__ == "StrCoefficient"


def real_but_for_rounding(xp):
    return lambda t: xp.cos(t) * xp.exp(3j * t) * xp.exp(-1j * t) * xp.exp(-2j * t)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_coefficient_that_is_real_up_to_rounding(xp):
    assert area(real_but_for_rounding(xp)) == pytest.approx(math.sin(1), abs=1e-8)
    model = tj.Model([(Z / 2, real_but_for_rounding(xp))], dims=(2, 1))
    result = tj.solve(model, np.full((2, 2), 0.5), tj.Grid(np.pi / 2, 4), 10**6 + 1, save_every=101)
    assert_allclose(result.states[-1, 1, 0], np.exp(1j) / 2, atol=1e-5)
    with pytest.raises(tj.TTMError, match="not Hermitian"):
        area(lambda t: xp.cos(t) + 1e-7j)
    with pytest.raises(tj.TTMError, match="not Hermitian"):
        tj.propagator(tj.Model([1e3 * X, (Z, lambda t: 1e-3j * xp.cos(t))], dims=(2, 1)), 1.0)


@pytest.mark.parametrize(("centre", "width", "end"), [(0.5, 0.05, 1.0), (371.2, 1e-3, 1000.0)])
def test_a_gaussian_string(centre, width, end):
    args = {"A": 1 / width, "c": centre, "w": width}
    assert area(GAUSSIAN, end, args) == pytest.approx(math.sqrt(math.pi), abs=1e-7)
    whole = qutip.QobjEvo([qutip.sigmaz() / 2, GAUSSIAN], args=args)
    turned = jnp.angle(tj.propagator(tj.Model(whole), end)[1, 1])
    assert float(turned) == pytest.approx(math.sqrt(math.pi), abs=1e-7)


@pytest.mark.parametrize(("level", "word"), [(0, "zero"), (1e-3, "constant")])
def test_a_pulse_that_no_sample_meets_is_warned_of(level, word):
    hidden = lambda t: level + 500.0 * (abs(float(t) - 100.3 - 36.9) < 1e-5)
    with pytest.warns(tj.TTMWarning, match=f"`H.0.` is {word} wherever it was sampled.*Pulse"):
        area(hidden, 1000.0)
    with pytest.warns(tj.TTMWarning, match=f"`H` is {word} wherever"):
        tj.propagator(tj.Model(lambda t: hidden(t) * Z, dims=(2, 1)), 1000.0)


def test_a_pulse_at_a_small_whole_time_is_found_or_warned_of():
    """From Python 3.14 on, such a number is not among a function's constants."""
    try:
        found = area(lambda t: 500.0 * (abs(float(t) - 137) < 1e-3), 1000.0)
    except tj.TTMWarning as warning:
        assert "zero wherever it was sampled" in str(warning)
    else:
        assert found == pytest.approx(1, abs=1e-7)


def test_a_drive_that_is_seen_after_the_run_is_not_warned_of():
    assert area(lambda t: 1.0 if t > 5.5 else 0.0) == 0


def logged(function):
    @functools.wraps(function)
    def wrapper(*given, **named):
        return function(*given, **named)

    return wrapper


def positional(function):
    return functools.wraps(function)(lambda *given: function(*given))


def own_attribute(t):
    return np.cos(own_attribute.frequency * t)


own_attribute.frequency = 3.0
DECORATED = {
    "names": logged(lambda t, w: np.cos(w * t)),
    "names, traced": logged(lambda t, w: jnp.cos(w * t)),
    "a dictionary": logged(lambda t, args: np.cos(args["w"] * t)),
    "a dictionary by position": positional(lambda t, args: math.cos(args["w"] * t)),
    "no arguments": logged(lambda t: np.cos(3 * t)),
    "its own attribute": own_attribute,
}


@pytest.mark.parametrize("name", DECORATED)
def test_decorated_functions_and_their_attributes(name):
    args = {"w": 3.0, "unused": 1.0}
    assert area(DECORATED[name], args=args) == pytest.approx(math.sin(3) / 3, abs=1e-8)
