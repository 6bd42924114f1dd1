"""`max_seconds`, the notice of a long wait, and the category of our warnings.

The clock here is a counter that each reading advances, so no test depends on the machine's speed.
"""

import inspect
import itertools
import types
import warnings

import numpy as np
import plain
import pytest
from bath_answers import PLUS, UP, X, Z, dephased, drude, trace_distance

import ttmjax as tj
from ttmjax._core import watch

GRID, STEPS = tj.Grid(0.25), 24
BATH = tj.Bath(Z, tj.densities.DrudeLorentz(0.1, 0.5), 0.5)
DEPHASING = tj.Model(0 * Z, baths=BATH)
TRUTH = dephased(drude(0.1, 0.5), 0.5, 0.25 * np.arange(STEPS + 1))
NOT_MET = tj.Status.TOLERANCE_NOT_MET


@pytest.fixture
def clock(monkeypatch):
    """Each reading is a second later."""
    ticks = itertools.count()
    monkeypatch.setattr(watch, "time", types.SimpleNamespace(monotonic=lambda: next(ticks)))
    return ticks


def test_every_function_that_searches_takes_a_limit():
    functions = [getattr(tj, name) for name in tj.__all__ if inspect.isfunction(getattr(tj, name))]
    keywords = {f.__name__: inspect.signature(f).parameters for f in functions}
    assert [
        name for name, has in keywords.items() if "tol" in has and "max_seconds" not in has
    ] == []


def test_more_time_gives_a_smaller_and_honest_error(clock):
    unlimited = tj.solve(DEPHASING, PLUS, GRID, STEPS, tol=1e-6, max_seconds=1e9)
    needed, errors = next(clock), []
    assert trace_distance(unlimited.states, TRUTH) <= unlimited.error <= 1e-6
    for seconds in (1, needed // 2, needed - 4):
        best = tj.solve(DEPHASING, PLUS, GRID, STEPS, tol=1e-6, max_seconds=seconds, throw=False)
        true = trace_distance(best.states, TRUTH)
        assert best.status == NOT_MET and true <= best.error
        assert best.error == 2 or best.error < 100 * true
        errors.append(float(best.error))
    assert errors[0] == 2 and errors[2] <= errors[1] < 0.03
    with pytest.raises(tj.TTMError, match=f"ran out. The error reached was {errors[1]:.1e}"):
        tj.solve(DEPHASING, PLUS, GRID, STEPS, tol=1e-6, max_seconds=needed // 2)


def test_a_lindblad_run_that_is_cut_short_keeps_the_steps_that_it_took(clock):
    (model, rho0), grid = tj.models.two_qubits(), tj.Grid(np.pi / 5, period=5)
    options = dict(method="matrix_free", max_seconds=7, throw=False)
    best = tj.solve(model, rho0, grid, 1000, **options)
    truth = plain.evolve(plain.paper_propagators(), np.asarray(rho0), 2, 1000)
    assert best.status == NOT_MET and trace_distance(best.states[:6], truth[:6]) < 1e-6
    assert 1e-6 < trace_distance(best.states, truth) <= best.error


def test_limits_and_spectra_run_out_by_name(clock):
    model, grid = tj.Model(Z / 2 + X / 2, baths=BATH), tj.Grid(0.5)
    spectrum = lambda **how: tj.spectrum(model, UP, [0.0, 1.4], X, X, grid=grid, **how)
    for call in (
        lambda **how: tj.equilibrate(model, UP, grid, **how),
        lambda **how: spectrum(full_output=True, **how),
    ):
        with pytest.raises(tj.TTMError, match="max_seconds=2 ran out"):
            call(max_seconds=2)
        assert call(max_seconds=2, throw=False).status == NOT_MET


def test_maps_that_run_out_say_how_good_they_are(clock):
    with pytest.warns(tj.TTMWarning, match="max_seconds=9 ran out. The error reached was"):
        maps = tj.dynamical_maps(DEPHASING, None, GRID, 4, tol=1e-9, max_seconds=9, throw=False)
    assert maps.status == NOT_MET and abs(maps.array[0, 3, 1, 1] / 2 - TRUTH[4, 1, 0]) < 0.03


def test_a_long_search_says_so_once_and_is_never_stopped_for_it(clock, capsys):
    with pytest.warns(tj.TTMWarning, match="solve may take .* Its error so far is") as notices:
        tj.solve(DEPHASING, PLUS, GRID, 2000, tol=1e-6)
    assert len(notices) == 1 and notices[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert tj.solve(DEPHASING, PLUS, GRID, 2000, tol=1e-6).status == tj.Status.OK
    assert capsys.readouterr().err.count("max_seconds") == 1


@pytest.mark.parametrize("limit", [0, -1, np.nan, "soon"])
def test_a_bad_limit_is_named(limit):
    with pytest.raises(tj.TTMError, match="max_seconds"):
        tj.solve(DEPHASING, PLUS, GRID, STEPS, max_seconds=limit)


def test_warnings_keep_their_released_categories():
    (model, rho0), grid = tj.models.two_qubits(), tj.Grid(np.pi / 5, period=5)
    rank = tj.solve(model, rho0, grid, 20).memory
    for category, call in {
        UserWarning: lambda: tj.solve(model, rho0, grid, 20, memory=rank),
        RuntimeWarning: lambda: tj.spectrum(model, rho0, 1.0, X, X, grid=grid),
    }.items():
        for caught in (category, tj.TTMWarning):
            with warnings.catch_warnings(action="error", category=caught), pytest.raises(category):
                call()


@pytest.mark.slow
def test_a_rough_first_stage_still_resolves_small_currents():
    """A refrigerator of three levels, whose weak baths carry the same number of quanta each."""
    links = [np.eye(3)[[a]].T @ np.eye(3)[[b]] for a, b in ((0, 1), (0, 2), (1, 2))]
    density = tj.densities.DrudeLorentz(0.002, 5)
    baths = [tj.Bath(x + x.T, density, T) for x, T in zip(links, (1, 1.5, 10), strict=True)]
    model = tj.Model(np.diag([0, 1, 3.0]), baths=baths)
    state = tj.equilibrate(model, np.eye(3) / 3, GRID, currents=True, max_seconds=3000)
    heat = state.heat_currents[0]
    assert state.error < 1e-4 and abs(heat.sum()) <= 3 * state.heat_error
    assert heat / heat[0] == pytest.approx([1, -3, 2], rel=0.1)
