"""`sweep(tol=)` makes its own plans, and runs the members that miss again."""

import types

import jax
import numpy as np
import pytest
import qutip
from bath_answers import PLUS, X, Z, dephased, drude, heom, trace_distance
from numpy.testing import assert_array_equal
from scipy.integrate import solve_ivp

import ttmjax as tj
from ttmjax._core import watch

NOT_MET = tj.Status.TOLERANCE_NOT_MET
LOWER, UP = np.eye(2, k=1), np.diag([1.0, 0])
PERIODS, TOL = 100_000, 1e-6
# The longer a member remembers, the finer its integrator must be. The ends are not the hardest.
RATES = np.array([1.0, 0.9, 1e-4, 0.8, 1.1, 1.2, 3e-4, 0.7, 1.3])


def damped(rate, periods=PERIODS, **how):
    model = tj.Model([Z / 2, (X, tj.Cosine(0.4, 2.0))], [(LOWER, rate**0.5)], dims=(2, 1))
    return tj.solve(model, UP, tj.Grid(np.pi), periods, save_every=periods // 10, **how)


def truth(rate):
    def slope(t, flat):
        rho, H = flat.reshape(4, 2, 2), Z / 2 + 0.4 * np.cos(2 * t) * X
        drift = (-1j * H - rate * LOWER.T @ LOWER / 2) @ rho + rho @ (
            1j * H - rate * LOWER.T @ LOWER / 2
        )
        return (drift + rate * LOWER @ rho @ LOWER.T).ravel()

    end = solve_ivp(slope, (0, np.pi), np.eye(4).ravel() + 0j, "DOP853", rtol=1e-13, atol=1e-14)
    leap = np.linalg.matrix_power(end.y[:, -1].reshape(4, 4), PERIODS // 10)
    return np.array([UP.ravel() @ np.linalg.matrix_power(leap, k) for k in range(11)]).reshape(
        -1, 2, 2
    )


class Counted:
    """`damped`, with the rates that were searched and those that each plan ran."""

    def __init__(self):
        self.searched, self.ran = [], {}

    def __call__(self, rate, **how):
        if "tol" in how:
            self.searched.append(float(rate))
        else:
            jax.debug.callback(
                lambda r: self.ran.setdefault(how["plan"], set()).add(float(r)), rate
            )
        return damped(rate, **how)


def test_only_the_members_that_miss_run_again():
    function = Counted()
    results, status = tj.sweep(function, RATES, tol=TOL, return_status=True)
    assert not status.any() and not results.status.any()
    for k, rate in enumerate(RATES):
        assert trace_distance(results.states[k], truth(rate)) <= results.error[k] <= TOL
    assert list(function.ran.values()) == [set(RATES), {1e-4, 3e-4}]
    assert function.searched == [1.1, 1.3, 1.0, 1e-4] and results.plan == list(function.ran)[-1]


def test_members_out_of_reach_keep_their_status_and_are_named():
    rates = np.array([1.0, 0.0, 1e-3, np.nan, 0.9, 1.1, -1.0])
    endless = lambda rate, **how: damped(rate, 10**12, **how)
    named = "3 of 7 .* INVALID_INPUT: 3, 6. TOLERANCE_NOT_MET: 1, with errors of up to"
    with pytest.warns(tj.TTMWarning, match=named):
        results = tj.sweep(endless, rates, tol=TOL)
    assert results.status.tolist() == [0, NOT_MET, 0, 1, 0, 0, 1] and results.error[1] > TOL


def test_a_checkpoint_keeps_the_plans_and_every_pass(tmp_path):
    path = tmp_path / "saved"
    run = lambda function, **options: tj.sweep(
        function, RATES, chunk_size=1, checkpoint=path, **{"tol": TOL, **options}
    )
    first, whole = run(Counted()), path.read_bytes()
    second = whole.rindex(b"ttmjax sweep checkpoint")
    for kept, searched, counts in [
        (len(whole), [], []),
        (len(whole) - 1, [], [1]),
        (second + 400, [1e-4], [2]),
        (second - 1, [1e-4], [1, 2]),
    ]:
        path.write_bytes(whole[:kept])
        again = run(function := Counted())
        assert_array_equal(again.states, first.states)
        assert function.searched == searched and list(map(len, function.ran.values())) == counts
        assert again.plan == first.plan and path.read_bytes() == whole
    with pytest.raises(tj.TTMError, match="belongs to a sweep with tol=1e-06"):
        run(damped, tol=1e-5)
    with pytest.raises(tj.TTMError, match="another `tol`"):
        run(lambda rate: damped(rate, plan=first.plan), tol=None)
    with pytest.raises(tj.TTMError, match="a different function"):
        run(lambda rate, **how: damped(2 * rate, **how))
    assert path.read_bytes() == whole


def test_out_of_time_every_member_has_run_once(monkeypatch, tmp_path):
    now = [0.0]
    monkeypatch.setattr(watch, "time", types.SimpleNamespace(monotonic=lambda: now[0]))

    def function(rate, **how):
        now[0] += 100 * ("plan" in how)
        return damped(rate, **how)

    options = dict(tol=TOL, checkpoint=tmp_path / "saved")
    with pytest.warns(tj.TTMWarning, match="TOLERANCE_NOT_MET: 2, 6, .* max_seconds=50 ran out"):
        results = tj.sweep(function, RATES, max_seconds=50, **options)
    assert trace_distance(results.states[2], truth(RATES[2])) <= results.error[2] < 1
    assert not tj.sweep(function, RATES, max_seconds=1e9, **options).status.any()


def test_a_part_of_a_result_serves_if_it_has_the_plan_and_the_status():
    def function(p, **how):
        result = damped(p["rate"], throw=False, **how)
        return dict(last=result.states[-1], status=result.status, plan=result.plan)

    found = tj.sweep(function, {"rate": RATES}, tol=TOL)
    assert not found["status"].any() and trace_distance(found["last"][2], truth(1e-4)[-1]) < TOL


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: tj.sweep(lambda r: damped(r), RATES, tol=TOL), "must take keywords"),
        (lambda: tj.sweep(lambda r, **h: damped(r, **h).states, RATES, tol=TOL), "one `plan`"),
        (lambda: tj.sweep(lambda r, **h: damped(r, tol=0.1), RATES, tol=TOL), "a plan for 0.1"),
        (lambda: jax.jit(lambda r: tj.sweep(damped, r, tol=TOL))(RATES), "cannot run under jit"),
        (lambda: tj.sweep(damped, RATES, tol=-1.0), "`tol`"),
        (lambda: tj.sweep(damped, RATES[:0], tol=TOL), "no members"),
        (lambda: tj.sweep(damped, np.nan * RATES, tol=TOL), "NaN"),
        (lambda: tj.sweep(damped, RATES, max_seconds=3), "Give `tol` too"),
    ],
)
def test_a_misuse_is_named(call, cause):
    with pytest.raises(tj.TTMError, match=cause):
        call()


@pytest.mark.slow
def test_a_stronger_bath_gets_a_deeper_hierarchy(tmp_path):
    def dephasing(strength, **how):
        model = tj.Model(0 * Z, baths=tj.Bath.from_exponents(Z, strength[None], np.ones(1)))
        return tj.solve(model, PLUS, tj.Grid(0.25), 12, **how)

    strengths, t = np.array([0.01, 0.02, 0.015, 1.5, 0.012]), 0.25 * np.arange(13)
    for _ in range(2):
        results = tj.sweep(dephasing, strengths, tol=1e-5, checkpoint=tmp_path / "saved")
        coherences = np.exp(-4 * np.outer(strengths, t - 1 + np.exp(-t)))
        errors = np.abs(2 * results.states[:, :, 0, 1] - coherences).max(axis=1)
        assert not results.status.any() and (errors <= results.error).all()
    assert (tmp_path / "saved").read_bytes().count(b"ttmjax sweep checkpoint") == 2


@pytest.mark.slow
def test_a_scan_may_begin_at_no_coupling():
    def dephasing(strength, **how):
        bath = tj.Bath(Z, tj.densities.DrudeLorentz(strength, 1.0), 2.0)
        return tj.solve(tj.Model(0 * Z, baths=bath), PLUS, tj.Grid(0.25), 8, **how)

    results = tj.sweep(dephasing, np.array([0, 0, 0.02]), tol=1e-2)
    truths = [PLUS, PLUS, dephased(drude(0.02, 1.0), 2.0, 0.25 * np.arange(9))]
    for states, error, truth in zip(results.states, results.error, truths, strict=True):
        assert trace_distance(states, truth) <= error <= 1e-2


@pytest.mark.slow
def test_equilibria_in_baths_come_from_one_size():
    def limit(strength, **how):
        bath = tj.Bath.from_exponents(Z, strength[None], np.ones(1))
        return tj.equilibrate(
            tj.Model(X, [(LOWER, 1.0)], dims=(2, 1), baths=bath), UP, tj.Grid(0.25), **how
        )

    strengths = np.array([0.01, 1.0, 0.015, 0.02, 0.012])
    results = tj.sweep(limit, strengths, tol=1e-4)
    assert not results.status.any() and results.size == results.plan.hierarchy.sizes[0]
    for k, strength in enumerate(strengths[:2]):
        bath = qutip.ExponentialBosonicEnvironment([strength], [1.0], [], []), Z, 0.0
        late = heom(qutip.Qobj(X), [bath], UP, [0, 60], 12, [LOWER])[-1]
        assert trace_distance(results.states[k, 0], late) <= 1e-4


@pytest.mark.slow
def test_many_drives_in_one_bath_share_a_small_compression():
    terms = qutip.DrudeLorentzEnvironment(0.5, 0.3, 2.0).approximate("pade", Nk=2)

    def driven(amplitude, **how):
        model = tj.Model([Z / 2, (X, tj.Cosine(amplitude, 2.0))], baths=(terms, qutip.Qobj(Z)))
        return tj.solve(model, UP, tj.Grid(np.pi / 8, 8), 16, **how)

    amplitudes = np.linspace(0.1, 1, 300)
    results = tj.sweep(driven, amplitudes, tol=1e-3)
    assert "Compression" in repr(results.plan) and results.plan.hierarchy.operators <= 42
    for k in (0, 100, -1):
        H = qutip.QobjEvo(
            [qutip.Qobj(Z / 2), [qutip.Qobj(X), lambda t, k=k: amplitudes[k] * np.cos(2 * t)]]
        )
        states = heom(H, [(terms, Z, 0.0)], UP, np.pi / 8 * np.arange(17), 11)
        assert trace_distance(results.states[k], states) <= results.error[k] <= 1e-3
