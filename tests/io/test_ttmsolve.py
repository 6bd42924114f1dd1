"""`ttmsolve` against QuTiP's own."""

import jax
import numpy as np
import plain
import pytest
import qutip
from numpy.testing import assert_allclose
from qutip.solver.nonmarkov.transfertensor import ttmsolve as original

import ttmjax as tj

ARRAYS = plain.maps(plain.random_propagators(np.random.default_rng(0), 2, 2), np.eye(2) / 2, 2, 12)
DYNMAPS = [qutip.Qobj(m, dims=[[[2], [2]]] * 2) for m in (np.eye(4), *ARRAYS[0])]
TIMES = 3 + 0.5 * np.arange(41)
KET, Y, LOWER = qutip.Qobj([[0.6], [0.8j]]), qutip.sigmay(), qutip.sigmam()


def agree(*arguments, **keywords):
    ours, theirs = (solver(*arguments, **keywords) for solver in (tj.ttmsolve, original))
    assert type(ours) is type(theirs)
    assert (ours.solver, ours.times, ours.options) == (theirs.solver, theirs.times, theirs.options)
    assert list(ours.e_data) == list(ours.e_ops) == list(theirs.e_data)
    for mine, expected in zip(ours.expect, theirs.expect, strict=True):
        assert mine.dtype == expected.dtype
        assert_allclose(mine, expected, atol=1e-12)
    assert (ours.final_state is None) == (theirs.final_state is None)
    states = ([*r.states, r.final_state] if r.final_state else [] for r in (ours, theirs))
    for mine, expected in zip(*states, strict=True):
        assert (mine.dims, mine.type) == (expected.dims, expected.type)
        assert_allclose(mine.full(), expected.full(), atol=1e-12)
    assert list(ours.stats) == list(theirs.stats)
    assert ours.stats["num_tensor"] == theirs.stats["num_tensor"]
    assert_allclose(ours.stats["ttmconvergence"], theirs.stats["ttmconvergence"], atol=1e-7)
    return ours


@pytest.mark.parametrize(
    "state0", [KET, KET.proj(), LOWER, 3 * qutip.qeye(2), DYNMAPS[2], qutip.operator_to_vector(Y)]
)
def test_every_kind_of_start(state0):
    agree(DYNMAPS, state0, TIMES)


@pytest.mark.parametrize(
    "e_ops",
    [
        None,
        Y,
        [Y, LOWER],
        {"y": Y},
        lambda t, rho: t * rho.purity(),
        [Y, qutip.QobjEvo([Y, lambda t: t])],
    ],
)
@pytest.mark.parametrize(
    "options", [None, {"store_states": True}, {"store_states": False, "store_final_state": True}]
)
def test_every_kind_of_e_ops(e_ops, options):
    agree(DYNMAPS, KET, TIMES, e_ops, options=options)


def test_arrays_serve_as_state_and_e_ops():
    result = tj.ttmsolve(DYNMAPS, np.array([0.6, 0.8j]), TIMES, {"y": plain.Y})
    assert_allclose(result.e_data["y"], original(DYNMAPS, KET, TIMES, Y).expect[0], atol=1e-12)


def test_expectations_of_an_operator_are_complex():
    agree(DYNMAPS, LOWER, list(TIMES), [Y])


def test_threshold_and_a_function_of_time():
    result = agree(DYNMAPS, KET, TIMES, options={"threshold": 3e-3, "normalize_output": False})
    assert 3 < result.stats["num_tensor"] < len(DYNMAPS)
    function = lambda t: DYNMAPS[round((t - 3) / 0.5)]
    expected = agree(function, KET, TIMES, [Y], 13).expect
    result = tj.ttmsolve(function, KET, TIMES, [Y], options={"num_learning": 13})
    assert_allclose(result.expect, expected)


def test_tensor_factors_are_kept():
    step = (0.5 * qutip.liouvillian(Y & qutip.sigmax(), [LOWER & qutip.qeye(2)])).expm()
    agree([step**0, step], KET & KET, TIMES[:4], [Y & Y], options={"store_states": True})


def test_choi_maps_and_a_script_without_x64():
    expected = original(DYNMAPS, KET, TIMES, [Y]).expect
    with jax.enable_x64(False):
        result = tj.ttmsolve(list(map(qutip.to_choi, DYNMAPS)), KET, TIMES, [Y])
        assert not jax.config.jax_enable_x64
    assert_allclose(result.expect, expected, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-15, 1e-9, 1, 1e9])
def test_uneven_times_are_refused_at_any_scale(scale):
    agree(DYNMAPS, KET, scale * TIMES, [Y])
    with pytest.raises(tj.TTMError, match="uneven: step (6|7)"):
        tj.ttmsolve(DYNMAPS, KET, scale * (TIMES + 1e-3 * (np.arange(41) == 7)))


GROWING = qutip.Qobj(np.diag([1, 1.5, 1.5, 1]), dims=DYNMAPS[0].dims)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"dynmaps": DYNMAPS[1:]}, "not the identity"),
        ({"dynmaps": DYNMAPS[:1]}, "only the identity"),
        ({"dynmaps": []}, "superoperators"),
        ({"dynmaps": list(ARRAYS[0])}, "superoperators"),
        ({"dynmaps": lambda t: DYNMAPS[0]}, "num_learning"),
        ({"dynmaps": [DYNMAPS[0], GROWING]}, "diverge"),
        ({"options": {"treshold": 0.1}}, "Did you mean 'threshold'"),
        ({"times": TIMES[::-1]}, "increasing"),
        ({"state0": qutip.basis(3, 0)}, "dimension 2"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(tj.TTMError, match=message):
        tj.ttmsolve(**{"dynmaps": DYNMAPS, "state0": KET, "times": TIMES, **change})


@pytest.mark.parametrize("field", [0.7j, 0.5])
def test_maps_with_a_counting_field(field):
    drive, times = qutip.sigmax() + qutip.sigmaz() / 2, 0.1 * np.arange(200)
    tilted = qutip.liouvillian(drive, [LOWER]) + np.expm1(field) * qutip.to_super(LOWER)
    dynmaps = [(tilted * t).expm() for t in times[:5]]
    result = agree(dynmaps, KET, times[:40], [qutip.qeye(2), Y])
    moments = tj.ttmsolve(dynmaps, KET, times, [qutip.qeye(2)]).expect[0]
    assert moments[-1] == pytest.approx((tilted * times[-1]).expm()(KET.proj()).tr())
    assert np.iscomplexobj(result.expect[0]) == np.iscomplexobj(field)
