"""Lines that can hide between the nodes of a quadrature, and tables that are too coarse."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bath_answers import (
    PLUS,
    UP,
    X,
    Z,
    assert_covered,
    decoherence,
    dephased,
    drude,
    ohmic,
    trace_distance,
)
from scipy.stats import norm

import ttmjax as tj
from ttmjax.densities import DrudeLorentz, Ohmic, Table, Underdamped

BACKGROUND, AREA, TIMES = drude(0.01, 1.0), 0.02, np.arange(11.0)
SMOOTH_PART = np.array([decoherence(BACKGROUND, 1.0, t) for t in TIMES])


def peaked(centre, width, xp=jnp):
    return lambda w: BACKGROUND(w) + gaussian(w, centre, width, xp)


def dephasing(density):
    return tj.Model(0 * Z, baths=tj.Bath(Z, density, 1.0))


def solved(density, **sizes):
    return tj.solve(dephasing(density), PLUS, tj.Grid(1.0), 10, **(sizes or {"tol": 1e-3}))


def closed_form(centre, width, smooth=SMOOTH_PART):
    swing = 1 - np.cos(centre * TIMES) * np.exp(-((width * TIMES) ** 2) / 2)
    mode = 4 / np.pi * AREA * swing / (centre**2 * np.tanh(centre / 2))
    return np.eye(2) / 2 + np.exp(-smooth - mode)[:, None, None] * X / 2


def gaussian(w, centre, width, xp):
    return AREA / (width * np.sqrt(2 * np.pi)) * xp.exp(-(((w - centre) / width) ** 2) / 2)


def lorentzian(w, centre, width):
    return 2 * AREA / np.pi * centre * width * w / ((w**2 - centre**2) ** 2 + (width * w) ** 2)


def underdamped(centre, width):
    return DrudeLorentz(0.01, 1.0) + Underdamped((2 * centre * AREA / np.pi) ** 0.5, width, centre)


def table(centre, width):
    knots = np.union1d(np.geomspace(1e-4, 1e4, 999), centre + width * np.linspace(-9, 9, 180))
    return knots, peaked(centre, width, np)(knots)


def with_line(line):
    return lambda centre, width: lambda w: BACKGROUND(w) + line(w, centre, width)


FORMS = {
    "jax": peaked,
    "numpy": lambda centre, width: peaked(centre, width, np),
    "table": table,
    "underdamped": underdamped,
    "lorentzian": with_line(lorentzian),
    "box": with_line(lambda w, c, s: jnp.where((c - s < w) & (w < c + s), AREA / (2 * s), 0)),
    "logarithmic": with_line(lambda w, c, s: gaussian(jnp.log(w), np.log(c), s / c, jnp) / w),
    "interpolated": with_line(
        lambda w, c, s: jnp.interp(w, jnp.array([c - s, c, c + s]), jnp.array([0, AREA / s, 0]))
    ),
    "jitted, over an array": lambda centre, width: with_line(
        lambda w, c, s: jax.jit(lambda w: gaussian(w, np.sqrt(c * np.ones(2)), s, jnp).mean())(w)
    )(centre**2, width),
    "computed place": lambda centre, width: with_line(
        lambda w, c, s: gaussian(w, np.sqrt(c - 1), s, np)
    )(centre**2 + 1, width),
    "math, other units": lambda centre, width: with_line(
        lambda w, c, s: gaussian(w, c * 0.188, s, math)
    )(centre / 0.188, width),
    "scipy": with_line(lambda w, c, s: AREA * norm.pdf(w, c, s)),
}
CASES = [(form, 3.01, 3e-4) for form in ("jax", "numpy", "table")]
CASES += [(form, 2.2137, 1e-7) for form in FORMS]


@pytest.mark.parametrize(("form", "centre", "width"), CASES)
def test_a_narrow_peak_is_fitted(form, centre, width):
    assert_covered(solved(FORMS[form](centre, width)), closed_form(centre, width), 1e-3)


def test_an_undamped_mode_is_solved_to_a_fine_tolerance():
    result = solved(Underdamped((4 * AREA / np.pi) ** 0.5, 1e-8, 2.0), tol=1e-6)
    assert_covered(result, closed_form(2.0, 0, smooth=0), 1e-6)


def test_a_line_below_rounding_is_refused():
    with pytest.raises(tj.TTMError, match="too narrow for double precision"):
        solved(underdamped(2.0, 1e-15))


MOVED = [("jax", 1e-7), ("jax", 3e-3), ("underdamped", 1e-7), ("interpolated", 1e-7)]
RUNS = [(*moved, traced) for traced in (True, False) for moved in MOVED]


@pytest.mark.parametrize(
    ("form", "width", "traced"),
    [RUNS[0], *(pytest.param(*run, marks=pytest.mark.slow) for run in RUNS[1:])],
)
def test_a_plan_notices_a_peak_that_has_moved(form, width, traced):
    plan = solved(FORMS[form](3.0, width)).plan
    run = lambda centre: solved(FORMS[form](centre, width), plan=plan, throw=False)
    run = jax.jit(run) if traced else run
    for centre in map(np.array, np.linspace(1.7, 5.5, 20 if traced else 3)):
        assert_covered(run(centre), closed_form(centre, width), 0.5, slack=100)
    assert_covered(run(np.array(3.0)), closed_form(3.0, width), 1e-3)
    # So far off, the fit or its hierarchy may fail altogether.
    far = run(np.array(1.5))
    distance = trace_distance(far.states, closed_form(1.5, width))
    assert far.status != tj.Status.OK and min(distance, 2) <= far.error <= 100 * distance


def test_a_plan_notices_a_system_tuned_onto_a_line_that_it_ignored():
    strength, width, centre, duration = 0.002, 0.05, 12.0, 200.0
    bath = tj.Bath(X, Ohmic(1e-6, 1.0) + Underdamped(strength, width, centre), 0.0)
    run = lambda gap, **sizes: tj.solve(
        tj.Model(gap * Z / 2, baths=bath), UP, tj.Grid(duration / 400), 400, **sizes
    )
    tuned = run(centre, plan=run(1.0, tol=1e-3).plan, throw=False)
    # One excitation, shared with a damped mode: to second order in their coupling.
    rate = 2 * strength**2 / (width * centre)
    decayed = rate * (duration + 2 / width * np.expm1(-width * duration / 2))
    assert_covered(tuned, np.diag([1 - decayed, decayed]), 0.1, slack=30)
    assert decayed > 1e-3


def test_a_table_does_not_overshoot_beside_close_samples():
    curve = Table([1, 2, 2 + 1e-6, 2 + 2e-6, 3, 4], [1, 1, 1000, 1, 1, 1])
    np.testing.assert_allclose(curve(np.array([1.9, 2.1, 2.5])), 1, atol=0.1)


@pytest.mark.parametrize(
    ("count", "end", "message"), [(41, 40, "few or noisy samples"), (401, 6, "ends at ω = 6")]
)
def test_a_table_that_leaves_its_density_open_warns(count, end, message):
    knots = np.linspace(0, end, count)
    with pytest.warns(UserWarning, match=message):
        solved((knots, ohmic(0.02, 3)(knots)))


@pytest.mark.filterwarnings("error")
def test_a_fine_table_does_not_warn():
    knots = np.linspace(0, 40, 401)
    truth = dephased(ohmic(0.02, 3), 1.0, TIMES)
    assert_covered(solved((knots, ohmic(0.02, 3)(knots))), truth, 1e-3)


def test_a_table_that_does_not_start_from_zero_warns():
    with pytest.warns(UserWarning, match=r"J\(0\) = 3"):
        Table([0, 1, 2, 3], [3, 2, 1, 0])


def test_the_plot_shows_a_narrow_line_and_the_first_decay():
    density = peaked(2.2137, 1e-7)
    left, right = tj.plot.bath(dephasing(density), solved(density).plan)
    frequencies, values = left.lines[0].get_data()
    area = np.trapezoid(values - BACKGROUND(frequencies), frequencies)
    assert area == pytest.approx(AREA, rel=0.3) and left.get_ylim()[1] < 2
    assert 2.2137 * right.lines[0].get_xdata()[0] < 0.5
