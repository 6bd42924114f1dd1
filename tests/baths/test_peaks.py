"""Lines that can hide between the nodes of a quadrature, and tables that are too coarse."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bath_answers import UP, X, Z, decoherence, drude, ohmic
from scipy.stats import norm

import ttmjax as tj
from ttmjax._dilated.baths.curves import curves_of
from ttmjax._dilated.baths.hierarchy.fitters import bath_fitters
from ttmjax._dilated.baths.hierarchy.transitions import transitions_of
from ttmjax._dilated.baths.judgement import judge_fit
from ttmjax._dilated.baths.planned import exponents_for
from ttmjax.densities import DrudeLorentz, Ohmic, Table, Underdamped

BACKGROUND, AREA, DURATION = drude(0.01, 1.0), 0.02, 10.0


def peaked(centre, width, xp=jnp):
    return lambda w: BACKGROUND(w) + gaussian(w, centre, width, xp)


def fitted(density):
    bath = tj.Bath(Z, density, 1.0)
    (survey,) = bath_fitters(tj.Model(0 * Z, baths=bath), tj.Grid(0.25), DURATION, 1e-3)
    survey.aim_at(1e-4)
    return bath, survey


def dephasing_error(bath, fit, centre, width, t=1.0):
    (exponents,) = exponents_for([bath], fit)
    amplitudes, rates = exponents.as_complex()
    shape = (amplitudes / rates**2 * (np.expm1(-rates * t) + rates * t)).sum().real
    swing = 1 - np.cos(centre * t) * np.exp(-((width * t) ** 2) / 2)
    mode = 4 / np.pi * AREA * swing / (centre**2 * np.tanh(centre / 2))
    known = np.exp(-decoherence(BACKGROUND, 1.0, t) - mode)
    return abs(np.exp(-4 * (shape + exponents.amplitudes[0, -1] * t)) - known)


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
    bath, survey = fitted(FORMS[form](centre, width))
    assert dephasing_error(bath, survey.plan.fit, centre, width) < survey.misfit < 2e-4


def test_an_undamped_mode_is_fitted_to_a_fine_tolerance():
    survey = fitted(Underdamped(0.2, 1e-6, 2.0))[1]
    survey.aim_at(1e-7)
    assert survey.misfit < 1e-7


def test_a_line_below_rounding_is_refused():
    with pytest.raises(tj.TTMError, match="too narrow for double precision"):
        fitted(underdamped(2.0, 1e-15))


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    ("form", "width"), [("jax", 3e-3), ("jax", 1e-7), ("underdamped", 1e-7), ("interpolated", 1e-7)]
)
def test_a_plan_notices_a_peak_that_has_moved(form, width, traced):
    fit = fitted(FORMS[form](3.0, width))[1].plan.fit
    bath = lambda centre: tj.Bath(Z, FORMS[form](centre, width), 1.0)
    felt = transitions_of(tj.Model(0 * Z, dims=(2, 1)), [Z + 0j], tj.Grid(0.25))
    judged = lambda baths: judge_fit(
        baths, exponents_for(baths, fit), felt, fit, np.array(DURATION)
    )
    misfit = lambda centre: judged([bath(centre)])[0]
    misfit = jax.jit(misfit) if traced else misfit
    for centre in map(np.array, np.linspace(1.5, 5.5, 21)):
        assert dephasing_error(bath(centre), fit, centre, width) < misfit(centre)
    assert misfit(np.array(3.0)) < 2e-4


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
    assert 2 * abs(tuned.states[-1, 1, 1] - decayed) < tuned.error and decayed > 1e-3


def test_a_table_does_not_overshoot_beside_close_samples():
    curve = Table([1, 2, 2 + 1e-6, 2 + 2e-6, 3, 4], [1, 1, 1000, 1, 1, 1])
    np.testing.assert_allclose(curve(np.array([1.9, 2.1, 2.5])), 1, atol=0.1)


@pytest.mark.parametrize(
    ("count", "end", "message"), [(41, 40, "few or noisy samples"), (401, 6, "ends at ω = 6")]
)
def test_a_table_that_leaves_its_density_open_warns(count, end, message):
    knots = np.linspace(0, end, count)
    with pytest.warns(UserWarning, match=message):
        fitted((knots, ohmic(0.02, 3)(knots)))


@pytest.mark.filterwarnings("error")
def test_a_fine_table_does_not_warn():
    knots = np.linspace(0, 40, 401)
    assert fitted((knots, ohmic(0.02, 3)(knots)))[1].misfit < 2e-4


def test_a_table_that_does_not_start_from_zero_warns():
    with pytest.warns(UserWarning, match=r"J\(0\) = 3"):
        Table([0, 1, 2, 3], [3, 2, 1, 0])


def test_the_plot_shows_a_narrow_line_and_the_first_decay():
    bath, survey = fitted(peaked(2.2137, 1e-7))
    curves = curves_of(bath, survey.plan.fit)
    area = np.trapezoid(curves.density - BACKGROUND(curves.frequencies), curves.frequencies)
    assert area == pytest.approx(AREA, rel=0.3) and curves.ceiling < 2
    assert 2.2137 * curves.times[0] < 0.5
