"""Drives that JAX cannot trace, and the time-dependent operators of QuTiP and dynamiqs."""

import math

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import qutip
import scipy.interpolate
import scipy.special
from numpy.testing import assert_allclose
from plain import X, Y, Z

import ttmjax as tj

LOWER, UP = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, 0])
KNOTS = np.linspace(0, 1, 201)
NOISE = np.random.default_rng(0).normal(size=201)
SPLINE = scipy.interpolate.CubicSpline(KNOTS, NOISE)
pytestmark = pytest.mark.filterwarnings("ignore:`cython`")
TIGHT = {"method": "vern9", "atol": 1e-13, "rtol": 1e-13}


def qubit(drive, **options):
    return tj.Model([(Z / 2, drive)], dims=(2, 1), **options)


def area(drive, end=1.0, **options):
    """The angle through which `drive · σz / 2` turns a coherence."""
    return jnp.angle(tj.propagator(qubit(drive), end, **options)[1, 1])


AREAS = {
    "numpy": (lambda t: np.cos(300 * t), math.sin(300) / 300),
    "math": (lambda t: math.exp(-t), 1 - 1 / math.e),
    "scipy": (scipy.special.j1, 1 - scipy.special.j0(1)),
    "jax and if": (lambda t: jnp.sin(t) if t > 0.999 else 0, math.cos(0.999) - math.cos(1)),
    "jump": (lambda t: 2.0 if t * t < 0.3 else -1.0, 3 * math.sqrt(0.3) - 1),
    "square wave": (lambda t: 1.0 if math.sin(2 * math.pi * 50 * t) > 0.5 else 0.0, 1 / 3),
    "kinks": (lambda t: abs(math.sin(7 * math.pi * t)), 2 / math.pi),
    "root": (lambda t: math.sqrt(t), 2 / 3),
    "undefined at the ends": (lambda t: 0 * math.log(t * (1 - t)) + 1, 1),
    "narrow": (lambda t: 1e6 if 0.3 <= t < 0.300001 else 0, 1),
    "narrow peak": (lambda t: 1e7 * math.exp(-(((t - 0.7) * 1e7) ** 2)), math.sqrt(math.pi)),
    "lines": (lambda t: np.interp(t, KNOTS, NOISE), np.trapezoid(NOISE, KNOTS)),
    "spline": (SPLINE, SPLINE.integrate(0, 1)),
    "steps": (qutip.coefficient(NOISE, tlist=KNOTS, order=0), NOISE[:-1].mean()),
    "string": ("erf(t)", math.erf(1) + (1 / math.e - 1) / math.sqrt(math.pi)),
    "noisy": (lambda t: round(math.cos(t), 12), math.sin(1)),
}


@pytest.mark.parametrize("name", AREAS)
def test_areas(name):
    drive, expected = AREAS[name]
    assert float(area(drive)) == pytest.approx(expected, abs=3e-9)


def test_tables_are_as_accurate_as_is_asked_in_any_units():
    for unit in (1.0, 1e-12):
        found = area(lambda t, u=unit: math.cos(40 * t / u) / u, unit, accuracy=1e-13)
        assert float(found) == pytest.approx(math.sin(40) / 40, abs=1e-13)
    fast = qubit(lambda t: math.cos(1e12 * t))
    assert_allclose(tj.liouvillian(fast, 2e-12), plain.liouvillian(np.cos(2) * Z / 2, []))
    rough = lambda t: float(np.float32(math.cos(t)))
    with pytest.raises(tj.TTMError, match="too rough.*larger `accuracy`"):
        area(rough)
    assert float(area(rough, accuracy=1e-5)) == pytest.approx(math.sin(1), abs=1e-5)


def test_a_mesolve_script_ports_by_changing_the_call():
    a, s = qutip.qeye(2) & qutip.destroy(4), qutip.sigmam() & qutip.qeye(4)
    static = s.dag() * s + 1.5 * a.dag() * a + 0.3 * (a.dag() * s + s.dag() * a)

    def gate(t, w):
        return 0.4 if (w * t) % (2 * np.pi) < 2 else 0.0

    pump = qutip.QobjEvo([a, "A * exp(1j * w * t)"], args={"A": 0.3, "w": 2.0})
    H = qutip.QobjEvo([static, [s + s.dag(), gate]], args={"w": 2.0}) + pump + pump.dag()
    c_ops = [qutip.QobjEvo([a, [s, lambda t: 0.2 * math.sin(2 * t)]]), 0.1 * s]
    psi0, times = qutip.basis([2, 4], [0, 0]), np.arange(101) * np.pi / 5

    theirs = qutip.mesolve(H, psi0, times, c_ops, options=TIGHT | {"nsteps": 10**6})
    ours = tj.solve(tj.Model(H, c_ops), psi0, tj.Grid(np.pi / 5, period=5), 100)

    expected = np.array([state.ptrace(0).full() for state in theirs.states])
    assert plain.trace_distance(ours.states, expected) <= ours.error <= 1e-6


@pytest.mark.filterwarnings("ignore:The signature f")
def test_qutips_list_format_with_args_and_arrays():
    x, y, z, lower = map(qutip.Qobj, (X, Y, Z, LOWER))
    times, args = np.linspace(0, 2, 9), {"w": 3.0, "k": 0.5}
    H = [
        z,
        [x, "cos(w * t * t)"],
        [y, lambda t, args: np.sin(args["w"] * t)],
    ]
    spline = qutip.coefficient(np.tanh(times), tlist=times)
    H.append([z, spline])
    # Given the spline itself, QuTiP would interpolate the squares of its samples for the rate.
    c_ops = [[lower, lambda t, k: np.sqrt(k + t)], [z, lambda t: spline(t)]]
    theirs = qutip.mesolve(H, qutip.Qobj(UP), times, c_ops, args=args, options=TIGHT)
    jumps = [c_ops[0], qutip.QobjEvo([z, np.tanh(times)], tlist=times)]
    ours = tj.solve(tj.Model(H, jumps, args=args), UP, tj.Grid.from_times(times), 8)
    expected = np.array([state.full() for state in theirs.states])
    assert plain.trace_distance(ours.states, expected) <= ours.error <= 1e-6


def rotating(t):
    return Z + np.cos(2 * t) * X + np.sin(2 * t) * Y * (t > 0.2)


def leaking(t):
    return LOWER + np.exp(1j * t) * Z


@pytest.mark.parametrize(
    "kind",
    [
        lambda f: f,
        lambda f: qutip.QobjEvo(lambda t: qutip.Qobj(f(t))),
        lambda f: qutip.qeye(2) * qutip.QobjEvo(lambda t: qutip.Qobj(f(t) - Z)) + qutip.Qobj(Z),
    ],
    ids=["function", "QobjEvo", "product"],
)
def test_functions_that_give_whole_operators(kind):
    model = tj.Model(kind(rotating), [kind(leaking)], dims=(2, 1))
    generator = lambda t: plain.liouvillian(rotating(t), [leaking(t)])
    expected = plain.propagator(generator, 0.2, 1.0) @ plain.propagator(generator, 0, 0.2)
    assert_allclose(tj.propagator(model, 1.0), expected, atol=1e-9)


def test_a_list_of_an_operator_and_such_a_function_is_no_pair():
    model = tj.Model([rotating, X], [LOWER, leaking], dims=(2, 1))
    expected = plain.liouvillian(X + rotating(0.4), [LOWER, leaking(0.4)])
    assert_allclose(tj.liouvillian(model, 0.4), expected, atol=1e-11)


def test_a_narrow_pulse_before_time_zero():
    pulse = lambda t: 1e7 * math.exp(-(((t + 3) * 1e7) ** 2))
    assert float(area(pulse, s=-5.0)) == pytest.approx(math.sqrt(math.pi), abs=1e-7)


def test_dynamiqs_arrays():
    steps = dq.pwc([0, 0.4, 1], [1.0, -2.0], X)
    wave = dq.modulated(lambda t: jnp.cos(2 * t), Y)
    whole = dq.timecallable(lambda t: dq.asqarray(jnp.array([[t, 1j * t], [-1j * t, 0]])))
    H = (steps + wave).clip(0.2, 0.8) + Z + steps.shift(0.1) + whole
    jump = dq.modulated(lambda t: jnp.exp(1j * t), LOWER) + dq.constant(Z)
    model = tj.Model(H, [jump])
    for t in (0.05, 0.45, 0.9):
        expected = plain.liouvillian(np.array(H(t).to_jax()), [np.array(jump(t).to_jax())])
        assert_allclose(tj.liouvillian(model, t), expected, atol=1e-11)


def test_dynamiqs_arrays_keep_their_derivatives_and_their_narrow_pulses():
    def angle(height, end):
        spike = dq.modulated(lambda t: 1e7 + 0 * t, Z / 2).clip(0.3, end)
        H = dq.pwc([0, 0.25, 1], jnp.array([height, 0]), Z / 2) + spike
        return jnp.angle(tj.propagator(tj.Model(H), 1.0)[1, 1])

    value, slopes = jax.jit(jax.value_and_grad(angle, (0, 1)))(2.0, 0.3 + 1e-7)
    assert_allclose([value, *slopes], [1.5, 0.25, 1e7], rtol=1e-7)


def test_a_function_is_read_when_the_model_is_built():
    models = [qubit(lambda t: math.cos(w * t)) for w in (1, 2)]  # noqa: B023
    found = [np.angle(tj.propagator(model, 1.0)[1, 1]) for model in models]
    assert_allclose(found, [math.sin(1), math.sin(2) / 2], atol=1e-9)
    settings = {"w": 1.0}
    model = qubit(lambda t: settings["w"] if 0.7 < t < 0.8 else 0)
    settings["w"] = 2.0
    with pytest.raises(tj.TTMError, match="other values than when the model was built"):
        tj.propagator(model, 1.0)


def run(model, grid=None, steps=20):
    return tj.exact(model, UP, grid or tj.Grid(np.pi / 5, 5), steps).states


SHORT = scipy.interpolate.interp1d([0, 1], [1, 1])
FEEDBACK = {"e": qutip.MESolver.ExpectFeedback(qutip.sigmaz())}
REFUSALS = {
    "use period=10": lambda: run(qubit(lambda t: math.cos(3 * t))),
    "period=3 with dt=0.6981317": lambda: run(qubit(lambda t: math.cos(3 * t)), tj.Grid(0.7, 3)),
    "never repeats": lambda: run(qubit("cos(t * t)")),
    "transient=16": lambda: run(qubit(lambda t: 1 if t < 15.5 else 0), tj.Grid(1.0)),
    r"`H\[0\]` does not repeat": lambda: run(
        qubit(lambda t: 1 if 54321.2 < t < 54321.3 else 0), tj.Grid(1.0), 10**5
    ),
    "drive in `H.* does not repeat": lambda: run(
        qubit(lambda t: jnp.exp(-(((t - 54321.2) * 100) ** 2))), tj.Grid(1.0), 10**5
    ),
    "does not repeat.*period=10": lambda: run(tj.Model(lambda t: np.cos(t) * X, dims=(2, 1))),
    "raises ValueError.*at t = 1": lambda: run(qubit(SHORT)),
    "must return numbers": lambda: qubit(lambda t: None if t < 1 else 1),
    "it is random": lambda: run(qubit(lambda t: math.cos(t) * np.random.default_rng().normal())),
    "not Hermitian.*at t": lambda: run(tj.Model([(LOWER, "cos(2 * t)")], dims=(2, 1))),
    "not Hermitian: `H` differs": lambda: tj.liouvillian(tj.Model(leaking, dims=(2, 1))),
    "must return one number": lambda: tj.Model([X, rotating], dims=(2, 1)),
    "feedback": lambda: tj.Model(qutip.QobjEvo([qutip.sigmax(), lambda t, e: e], args=FEEDBACK)),
    "batch of operators": lambda: tj.Model(dq.pwc([0, 1], np.ones((3, 1)), X)),
    "times of the run.*no derivative": lambda: jax.jit(lambda t: area(math.cos, t))(1.0),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals(cause):
    with pytest.raises(tj.TTMError, match=cause):
        REFUSALS[cause]()


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
@pytest.mark.parametrize(
    "model",
    [
        lambda g: qubit(lambda t: g * np.cos(t)),
        lambda g: qubit(lambda t: math.cos(g * t)),
        lambda g: qubit(lambda t: g if 20 < t < 21 else 0.0),
        lambda g: qubit("cos(g * t)", args={"g": g}),
        lambda g: tj.Model(dq.timecallable(lambda t: g * t * dq.sigmaz())),
    ],
)
def test_a_traced_number_inside_a_table_is_refused(model, transform):
    with pytest.raises(tj.TTMError, match="no derivative"):
        transform(lambda g: tj.propagator(model(g), 30.0)[1, 1].real)(1.0)
