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
CENTRES = np.array([0.11, 0.37, 0.83])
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
    "jitted, over an array": (jax.jit(lambda t: (1e5 * (abs(t - CENTRES) < 5e-7)).sum()), 0.3),
    "a branch over an array": (
        lambda t: jax.lax.cond(t < 0.5, jax.jit(lambda: (t > CENTRES).sum() * 1.0), lambda: 0.0),
        0.39 + 0.13,
    ),
    "traced": (lambda t: 1e6 * (t > 0.3) * (t < 0.300001), 1),
    "traced peak": (lambda t: 1e7 * jnp.exp(-(((t - 0.1 - 0.2) * 1e7) ** 2)), math.sqrt(math.pi)),
    "crests in math": (lambda t: 1e5 if math.cos(20 * t - 1) > math.cos(2e-5) else 0, 0.8),
    "a window on a curve": (lambda t: 6e6 if 0 < t * t - 0.09 < 1e-7 else 0, 1 - 1e-7 / 0.36),
    "a peak on a curve in NumPy": (
        lambda t: 1e7 * np.exp(-(((t**2 - 0.09) * 1e7) ** 2)),
        math.sqrt(math.pi) / 0.6,
    ),
    "undefined past the end": (lambda t: jnp.sqrt(t * (1 - t)), math.pi / 8),
    "a square": (lambda t: jnp.where((t - 0.33) ** 2 < 1e-12, 5e5, 0), 1),
    "crests": (lambda t: jnp.where(jnp.cos(20 * t - 1) > math.cos(2e-4), 1e4, 0), 0.8),
    "a peak on a curve": (
        lambda t: 1e7 * jnp.exp(-(((t**2 - 0.09) * 1e7) ** 2)),
        math.sqrt(math.pi) / 0.6,
    ),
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


def square_area(w):
    """The integral of sign(sin(w t)) until 1, for w between π and 2π."""
    return 2 * np.pi / w - 1


# Each has its area as a function of its parameter, and the values to try.
MOVING = {
    "sign": (lambda w, t: jnp.sign(jnp.sin(w * t)), square_area, [4.0, 5.1, 4 * np.pi / 3]),
    "where": (lambda w, t: jnp.where(jnp.sin(w * t) >= 0, 1, -1), square_area, [4.0]),
    "copysign": (lambda w, t: jnp.copysign(1, jnp.sin(w * t)), square_area, [4.0]),
    "cond": (
        lambda w, t: jax.lax.cond(t < 2, lambda: jnp.sign(jnp.sin(w * t)), lambda: 0.0),
        square_area,
        [4.0],
    ),
    "beside a root": (
        lambda w, t: jnp.sqrt(t + 1e-4) * (t**2 < w),
        lambda w: ((w**0.5 + 1e-4) ** 1.5 - 1e-6) / 1.5,
        [0.5],
    ),
    "floor": (lambda w, t: jnp.floor(w * t**2), lambda w: 1 - w**-0.5, [1.5]),
    "a gap that jumps": (
        lambda w, t: 1.0 * (w * t**2 % 1 < 0.25),
        lambda w: (1.25**0.5 - 0.5) * w**-0.5,
        [1.5, 1.9],
    ),
    "a straight edge in a curve": (
        lambda w, t: 1.0 * (jnp.cos(t % w) > np.cos(0.1)),
        lambda w: 0.2 + 0 * w,
        [0.7],
    ),
    "narrow": (lambda w, t: 1e6 * ((t - 0.3) ** 2 < (1e-6 * w) ** 2), lambda w: 2 * w, [0.4]),
    "the nearest entry": (
        lambda w, t: jnp.array([0.0, 1, 0])[abs(t - jnp.array([0, w, 2 * w])).argmin()],
        lambda w: w,
        [0.3],
    ),
    "a table": (
        lambda w, t: jnp.array([1.0, 3, 0])[jnp.searchsorted(jnp.array([w, w + w**2]), t)],
        lambda w: w + 3 * w**2,
        [0.3],
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "sign" else pytest.mark.slow) for n in MOVING]
)
def test_derivatives_by_the_edges_of_curved_conditions(name):
    drive, expected, values = MOVING[name]
    found = jax.jit(jax.value_and_grad(lambda w: area(lambda t: drive(w, t))))
    for w in values:
        assert_allclose(found(w), jax.value_and_grad(expected)(w), atol=1e-7)


@pytest.mark.parametrize("power", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_an_edge_within_rounding_of_a_probe_keeps_its_derivative(power):
    angle = lambda end: area(lambda t: 1.0 * (math.prod([t] * power) < end**power))
    slope = jax.jit(lambda end: jax.jvp(angle, (end,), (1.0,))[1])
    assert_allclose([slope(0.5 + k * 2.0**-53) for k in range(-30, 40)], 1, rtol=1e-7)


def test_drives_that_switch_together_keep_their_own_derivatives():
    def angle(end, centre):
        second = tj.Pulse(0.3, centre, 1.0, shape="square")
        return area(tj.PiecewiseConstant(jnp.array([0, end]), [1.0]), second, lambda t: t < 0.5)

    assert_allclose(jax.grad(angle, (0, 1))(0.5, 1.0), [1, -0.3], rtol=1e-8)


def test_conditions_of_one_function_that_change_together():
    """A gate closes on a knot of its envelope, where a pulse of another height begins."""

    def angle(times):
        envelope = lambda t: jnp.interp(t, jnp.array([0, 0.5, 1]), jnp.array([0, 1.0, 1]))
        return area(lambda t: (t < times[0]) * envelope(t) + 0.4 * (t >= times[1]))

    assert_allclose(jax.grad(angle)(np.array([0.5, 0.5])), [1, -0.4], rtol=1e-8)


def test_the_linear_response_to_drives_of_zero_amplitude():
    """They leave no mark on the state, so its error cannot guide the steps."""

    def angle(g):
        peak = lambda t: 1 + g[0] * 1e5 * jnp.exp(-(((t - 0.3) * 1e5) ** 2))
        H = [(Z / 2, peak), (g[1] * Z / 2, lambda t: 1e3 * jnp.cos(1e3 * t))]
        H += [(g[2] * Z / 2, lambda t: 300 * math.sin(300 * t))]
        return jnp.angle(tj.propagator(tj.Model(H, dims=(2, 1)), 1.0)[1, 1])

    expected = [math.sqrt(math.pi), math.sin(1e3), 1 - math.cos(300)]
    assert_allclose(jax.jacfwd(angle)(np.zeros(3)), expected, atol=1e-6)


@pytest.mark.slow
def test_the_second_derivative_by_a_curved_edge():
    slope = lambda f: lambda w: jax.jvp(f, (w,), (1.0,))[1]
    angle = lambda w: area(lambda t: jnp.sign(jnp.sin(w * t)))
    assert_allclose(slope(slope(angle))(4.0), 4 * np.pi / 4**3, rtol=1e-7)


@pytest.mark.parametrize("number", [pytest.param(float, marks=pytest.mark.slow), jnp.float64])
def test_a_late_pulse_on_a_curve_does_not_repeat(number):
    model = qubit(lambda t: number(t**2 - 2e6 > 0) * (t**2 - 2e6 < 1))
    with pytest.raises(tj.TTMError, match="does not repeat"):
        tj.exact(model, np.eye(2) / 2, tj.Grid(1.0), 10**5)


@pytest.mark.filterwarnings("error")
def test_only_conditions_inside_a_loop_are_warned_of():
    summed = lambda term: lambda t: jax.lax.fori_loop(0, 3, lambda k, s: s + term(t - k), 0.0)
    qubit(summed(jnp.cos), lambda t: jnp.interp(t, jnp.arange(3.0), jnp.ones(3)))
    with pytest.warns(UserWarning, match="inside a `lax` loop"):
        qubit(summed(lambda t: jnp.where(abs(t) < 0.1, 1.0, 0)))
