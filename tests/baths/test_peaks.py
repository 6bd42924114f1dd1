"""Peaks without tails, which can hide between the nodes of a quadrature."""

import jax.numpy as jnp
import numpy as np
import pytest
from bath_answers import Z, decoherence, drude

import ttmjax as tj
from ttmjax._dilated.baths.planned import exponents_for, judge_fit
from ttmjax._dilated.hierarchy.survey import survey_baths

BACKGROUND, AREA, DURATION = drude(0.01, 1.0), 0.02, 10.0


def peaked(centre, width, xp=jnp):
    height = AREA / (width * np.sqrt(2 * np.pi))
    return lambda w: BACKGROUND(w) + height * xp.exp(-(((w - centre) / width) ** 2) / 2)


def fitted(density):
    bath = tj.Bath(Z, density, 1.0)
    (survey,) = survey_baths(tj.Model(0 * Z, baths=bath), tj.Grid(0.25), DURATION, 1e-3)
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


@pytest.mark.parametrize("form", ["table", "jax", "numpy"])
@pytest.mark.parametrize("centre", [2.2, 3.01])
def test_a_narrow_peak_is_fitted(form, centre):
    width = 3e-4
    density = peaked(centre, width, jnp if form == "jax" else np)
    if form == "table":
        knots = np.union1d(np.geomspace(1e-4, 1e4, 999), centre + width * np.linspace(-9, 9, 180))
        density = knots, density(knots)
    bath, survey = fitted(density)
    assert dephasing_error(bath, survey.plan.fit, centre, width) < survey.misfit < 2e-4


def test_a_plan_notices_a_peak_that_has_moved():
    width = 3e-3
    fit = fitted(peaked(3.0, width))[1].plan.fit
    for centre in np.linspace(1.5, 5.5, 21):
        bath = tj.Bath(Z, peaked(np.array(centre), width), 1.0)
        misfit, _ = judge_fit([bath], fit, np.array(DURATION))
        assert dephasing_error(bath, fit, centre, width) < misfit
