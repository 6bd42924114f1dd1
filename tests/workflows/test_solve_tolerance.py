import math

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from physical_models import PLUS, Case, coherent, level, lowering, physical_case, product, thermal
from random_models import varied_case

import ttmjax as tj

MODEL, RHO0 = tj.models.two_qubits()
GRID = tj.Grid(np.pi / 5, period=5)


def check(case, tol, **options):
    result = case.solve(tol=tol, **options)
    true = plain.trace_distance(result.states, case.states(options.get("save_every")))
    assert true <= max(result.error, 1e-8) and result.error <= tol
    return result


def test_a_slow_fluctuator_behind_a_quick_cavity():
    s, a, f = lowering(2, 8, 2)
    H = 0.3 * (s.T @ a + s @ a.T) + 0.3 * (s + s.T) + (2 * s.T @ s - np.eye(32)) @ f.T @ f
    case = Case(H, [a, 1e-3 * f, 1e-3 * f.T], level(32), 1.0, 10**6)
    result = case.solve(tol=1e-3, save_every=1000)
    assert abs(result.states[-1, 1, 1] - 0.30131) <= 5e-6 + result.error / 2 <= 1e-3
    assert not result.plan.dense and result.memory < 32


def test_a_weakly_coupled_defect():
    s, a, f = lowering(2, 3, 2)
    H = 0.05 * (2 * s.T @ s - np.eye(12)) @ (a + a.T) + a.T @ a + 1e-3 * (s.T @ f + s @ f.T)
    case = Case(H, [2 * a, 1e-3 * f], product(PLUS, level(6)), 1.0, 300_000)
    for method in ("auto", "matrix_free"):
        check(case, 3e-5, method=method)


def test_a_weakly_damped_thermal_mode():
    s, a = lowering(2, 6)
    H = s.T @ s + a.T @ a + 0.3 * (s + s.T) @ (a + a.T)
    start = product(level(2, 1), thermal(6, 0.5))
    check(Case(H, [math.sqrt(0.15) * a, math.sqrt(0.05) * a.T], start, 0.1, 10**4), 1e-4)


def test_collapses_and_revivals():
    s, a = lowering(2, 12)
    H = 0.05 * (np.eye(24) - 2 * s.T @ s) @ a.T @ a
    check(Case(H, [math.sqrt(0.005) * a], product(PLUS, coherent(12, 2)), 1.0, 20_000), 1e-4)


@pytest.mark.parametrize("seed", [4, 9])
def test_physical_models(seed):
    check(physical_case(seed), 1e-6, method="matrix_free")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dense", "matrix_free"])
@pytest.mark.parametrize("seed", range(10, 20))
def test_one_model_of_each_family(seed, method):
    check(physical_case(seed), 1e-6, method=method)


@pytest.mark.parametrize(
    ("seed", "method"), [(0, "dense"), (2, "dense"), (7, "dense"), (2, "matrix_free")]
)
def test_transients_periods_and_correlated_starts(seed, method):
    case, tol = varied_case(seed), 10.0 ** -(3 + seed % 5)
    result = tj.solve(case.model, case.rho0, case.grid, 3000, tol=tol, method=method)
    assert plain.trace_distance(result.states, case.states(3000)) <= result.error <= tol


@pytest.mark.parametrize("every", [1, 4, 7, 1001])
def test_saves_and_observables_of_an_operator_after_a_pulse(every):
    case, observables = physical_case(9)._replace(steps=5003), [plain.Z, np.eye(2, k=1)]
    result = case.solve(method="matrix_free", save_every=every, observables=observables)
    expected = np.einsum("oij,tji->ot", np.array(observables), case.states(every))
    assert result.states is None
    assert_allclose(result.expect, expected, atol=float(result.error), rtol=0)
    assert_allclose(result.times, np.arange(0, 5004, every))


def test_a_failed_rung_is_continued_and_a_revival_is_not_overlooked():
    # An excitation runs down a chain, and returns long after the system has forgotten it.
    hop, first = np.diag(np.sqrt(np.r_[0, 1:7]), 1), np.diag(np.eye(7)[0], 1)
    coupling = np.kron(np.eye(2, k=1), first.T)
    H = np.kron(np.eye(2), hop + hop.T) + 0.3 * (coupling + coupling.T)
    case = Case(H, [], level(16, 8), 0.5, 2000)
    result = check(case, 1e-4, method="matrix_free", max_memory=8, save_every=3)
    assert "direct integration" in repr(result.plan)
    assert f"memory={result.memory} (a projector's rank)" in repr(result)


def test_a_stiff_model_turns_to_stored_propagators():
    s, a = lowering(2, 12)
    H = 3000 * a.T @ a + 20 * (s + s.T) @ (a + a.T) + 0.3 * s.T @ s
    case = Case(H, [0.1 * a], product(PLUS, coherent(12, 0.5)), 1.0, 10**4)
    assert check(case, 1e-4, max_memory=600).plan.dense


def test_refusals_name_their_cause_and_cost():
    with pytest.raises(tj.TTMError, match="Rounding errors alone"):
        tj.solve(MODEL, RHO0, GRID, 1000, tol=1e-15)
    case = physical_case(6)._replace(steps=10**10)
    options = dict(tol=1e-3, method="matrix_free", max_memory=1)
    with pytest.raises(tj.TTMError, match=r"would take about [\d,]+ (hours|days)"):
        case.solve(**options)
    result = case.solve(throw=False, **options)
    assert result.status == tj.Status.TOLERANCE_NOT_MET and result.error == 2
    assert np.linalg.eigvalsh(result.states).min() > -1e-6


def test_no_error_exceeds_what_a_trace_norm_can_be():
    assert tj.exact(MODEL, RHO0, GRID, 1000, accuracy=0.1).error == 2


def test_a_memory_can_be_reused_and_a_rank_is_warned_of():
    found = tj.solve(MODEL, RHO0, GRID, 500, fit=False)
    again = tj.solve(MODEL, RHO0, GRID, 500, memory=found.memory)
    exact = plain.evolve(plain.paper_propagators(), RHO0, 2, 500)
    assert not found.fitted and plain.trace_distance(again.states, exact) < 1e-6
    projected = tj.solve(MODEL, RHO0, GRID, 500)
    assert projected.fitted
    with pytest.warns(UserWarning, match="rank of a projector"):
        tj.solve(MODEL, RHO0, GRID, 500, memory=projected.memory)


def test_no_memory_is_offered_for_a_slow_environment():
    with pytest.raises(tj.TTMError, match="not met by any memory"):
        physical_case(1).solve(tol=1e-5, fit=False, max_memory=144)


def test_the_progress_bar_shows_the_error(capsys):
    physical_case(4).solve(method="matrix_free", progress=True)
    assert "e-0" in capsys.readouterr().err.rpartition("error ")[2].partition(",")[0]


def test_a_logarithmic_grid_is_not_refused():
    case, times = physical_case(1), np.r_[0, np.geomspace(1e-2, 1e8, 999)]
    result = tj.solve(case.model, case.rho0, tj.Grid.from_times(times), 999)
    for k in (500, 800):
        expected = case._replace(dt=times[k], steps=1).states()[1]
        assert plain.trace_distance(result.states[k], expected) <= result.error


def test_single_precision_meets_its_default_tolerance():
    result = tj.solve(*tj.models.two_qubits(precision="single"), GRID, 1000)
    exact = plain.evolve(plain.paper_propagators(), RHO0, 2, 1000)
    assert plain.trace_distance(result.states, exact) <= result.error <= 1e-3
