"""Edges and narrow pulses of plain functions, and Python that tracing would misread."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
import scipy.interpolate
from numpy.testing import assert_allclose
from plain import Z

import ttmjax as tj

pytestmark = pytest.mark.filterwarnings("ignore:`cython`", "ignore:The signature f")
HALF = scipy.interpolate.interp1d([0, 0.5], [1, 1])
ARGS = {"a": 0.11, "b": 0.07}


def qubit(*drives):
    return tj.Model([(Z / 2, drive) for drive in drives], dims=(2, 1))


def area(*drives):
    """The angle through which the drives on σz / 2 turn a coherence until t = 1."""
    return jnp.angle(tj.propagator(qubit(*drives), 1.0)[1, 1])


def guarded(t):
    try:
        return float(HALF(t))
    except Exception:
        return 0.0


def delayed(t, a=0.11, b=0.07):
    t -= a
    return 1e6 if 0 < t - 3 * b < 1e-6 else 0


def train(t):
    return np.exp(-(((t - 0.013 - np.arange(5) / 7) * 1e8) ** 2)).sum() * 1e7


def counted(t, args):
    return 1e5 if t - int(t / args["a"]) * args["a"] - args["b"] > 0.04 - 1e-6 else 0


AREAS = {
    "a sum of conditions": (lambda t: (t > 0.2) + (t > 0.5), 1.3),
    "except": (guarded, 0.5),
    "delayed": (delayed, 1),
    "train": (train, math.sqrt(math.pi) / 2),
    "repeated": (lambda t: 1e5 if abs((t + 0.03) % 0.1 - 0.05) < 5e-7 else 0, 1),
    "QuTiP's product": (qutip.coefficient(delayed, args=ARGS) * qutip.coefficient("2 + 0 * t"), 2),
    "QuTiP's args": (qutip.coefficient(counted, args=ARGS), 0.9),
    "string": (qutip.coefficient("1e6 * (0 < t - a - 3 * b < 1e-6)", args=ARGS), 1),
    "traced": (lambda t: 1e6 * (t > 0.3) * (t < 0.300001), 1),
    "traced peak": (lambda t: 1e7 * jnp.exp(-(((t - 0.1 - 0.2) * 1e7) ** 2)), math.sqrt(math.pi)),
}


@pytest.mark.parametrize("name", AREAS)
def test_areas(name):
    drive, expected = AREAS[name]
    assert float(area(drive)) == pytest.approx(expected, abs=1e-7)


def test_a_random_function_is_not_drawn_once():
    rng = np.random.default_rng(0)
    with pytest.raises(tj.TTMError, match="it is random"):
        area(lambda t: rng.normal())


@pytest.mark.parametrize("exp", [math.exp, jnp.exp])
def test_a_late_pulse_at_a_computed_time_does_not_repeat(exp):
    model = qubit(lambda t: exp(-(((t / 7 - 1000 - 234.5) * 1e3) ** 2)))
    with pytest.raises(tj.TTMError, match="does not repeat"):
        tj.exact(model, np.eye(2) / 2, tj.Grid(1.0), 10**5)


def test_derivatives_by_python_numbers_and_by_edges():
    """Each edge lies where another drive asks for a stop too."""

    def angle(height, width, end):
        ramp = tj.Sampled([0, 0.5, 1], [0, 0.5, 0])
        pulses = lambda t: jnp.where(abs((t + 1000) % 0.5 - 0.25) < width / 2, height, 0)
        return area(ramp, pulses, tj.PiecewiseConstant([0, end], [0.7]))

    for width in (0.25, 0.137, 0.3):
        value, slopes = jax.value_and_grad(angle, (0, 1, 2))(3.0, width, 0.5)
        assert_allclose([value, *slopes], [0.6 + 6 * width, 2 * width, 6, 0.7], rtol=1e-8)
