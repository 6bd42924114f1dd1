import jax
import numpy as np
import plain
import pytest
import qutip
from numpy.testing import assert_allclose
from qutip.solver.nonmarkov.transfertensor import ttmsolve

import ttmjax as tj


def process(seed, d=2, e=3, period=1, transient=0, length=6):
    rng = np.random.default_rng(seed)
    propagators = plain.random_propagators(rng, d, e, period + transient)
    data = plain.maps(propagators, plain.random_state(rng, e), d, length, transient)
    grid = tj.Grid(0.5, period, transient, t0=1.5)
    tensors = tj.transfer_tensors(tj.Maps.from_superoperators(data, grid, stacking="column"))
    return tensors, data, plain.random_state(rng, d)


@pytest.mark.parametrize(
    "d, period, transient, length, steps, every",
    [
        (2, 1, 0, 6, 3000, 1),
        (2, 3, 4, 6, 3000, 7),
        (3, 2, 9, 5, 40, 3),
        (2, 7, 0, 1, 2500, 1000),
        (2, 2, 1, 6, 3, 1),
        (2, 1, 0, 6, 0, 1),
        (3, 1, 2, 32, 700, 1),
        (2, 1, 0, 2, 5, 9),
    ],
)
def test_matches_the_recursion_written_out(d, period, transient, length, steps, every):
    tensors, data, rho = process(1, d, 2, period, transient, length)
    expected_tensors = plain.tensors(data, transient)
    assert_allclose(tensors.array, expected_tensors, atol=1e-13)
    result = tj.propagate(tensors, rho, steps, save_every=every)
    expected = plain.recur(expected_tensors, [rho], steps, transient)[::every]
    assert_allclose(result.states, expected, atol=1e-10)
    assert_allclose(result.times, 1.5 + 0.5 * np.arange(0, steps + 1, every))
    assert result.expect.shape == (0, len(expected))


def test_matches_qutip_ttmsolve():
    tensors, data, rho = process(3, d=3, e=2)
    supers = [qutip.Qobj(m, dims=[[[3], [3]]] * 2, superrep="super") for m in [np.eye(9), *data[0]]]
    expected = ttmsolve(supers, qutip.Qobj(rho), 0.5 * np.arange(61)).states
    assert_allclose(tj.propagate(tensors, rho, 60).states, [s.full() for s in expected], atol=1e-12)


def test_history_observables_and_a_non_hermitian_start():
    tensors, data, rho = process(4, period=2, transient=1)
    history = [np.array([[0, 1], [0, 0]]), 0.5 * plain.Y @ rho, 0.2 * rho]
    expected = plain.recur(plain.tensors(data, 1), history, 30, 1)
    observables = [plain.Z, plain.X @ plain.Z + plain.Y]
    with pytest.warns(UserWarning, match="one run"):
        result = tj.propagate(tensors, history, 30, observables=observables)
    assert result.states is None
    assert_allclose(result.expect, np.einsum("oij,tji->ot", observables, expected), atol=1e-12)
    result = tj.propagate(tensors, rho, 30, observables=[plain.Z], store_states=True)
    assert result.expect.dtype == float and result.states.shape == (31, 2, 2)


def test_row_stacking_and_a_leading_identity():
    _, data, _ = process(5)
    order = [0, 2, 1, 3]
    rows = np.array([np.eye(4), *data[0]])[:, order][:, :, order]
    maps = tj.Maps.from_superoperators(rows, tj.Grid(0.5), stacking="row")
    assert_allclose(maps.array, data, atol=1e-15)
    with pytest.raises(tj.TTMError, match="stacking"):
        tj.Maps.from_superoperators(rows, tj.Grid(0.5))


def channel(diagonal):
    return tj.transfer_tensors(
        tj.Maps.from_superoperators([np.diag(diagonal)], tj.Grid(1.0), stacking="column")
    )


def test_divergence_raises_or_sets_status_and_trace_loss_passes():
    plus, growing = np.full((2, 2), 0.5), channel([1, 1.01, 1.01, 1])
    with pytest.raises(tj.TTMError, match="longer memory"):
        tj.propagate(growing, plus, 100)
    assert tj.propagate(growing, plus, 100, throw=False).status == tj.Status.UNPHYSICAL
    batch = jax.vmap(lambda rho: tj.propagate(growing, rho, 100, observables=[plain.Z]).status)
    assert batch(np.array([plus, np.eye(2) / 2, 3 * plus])).tolist() == [4, 0, 1]
    lossy = tj.propagate(channel([0.99, 0.9, 0.9, 0.99]), plus, 100)
    assert_allclose(np.trace(lossy.states[-1]), 0.99**100)


def test_a_negative_eigenvalue_of_a_qutrit_is_noticed():
    rho = np.array([[0.3, 0.3, 0], [0.3, 0.3, 0], [0, 0, 0.4]])
    with pytest.raises(tj.TTMError, match="unphysical"):
        tj.propagate(channel([1, 1.01, 1, 1.01, 1, 1, 1, 1, 1]), rho, 45)


def test_memory_follows_what_is_saved():
    tensors, _, rho = process(6)

    def working_memory(steps):
        run = jax.jit(lambda t: tj.propagate(t, rho, steps, save_every=steps // 10).states)
        return run.lower(tensors).compile().memory_analysis().temp_size_in_bytes

    assert working_memory(10**9) < 2**26
    with pytest.raises(tj.TTMError, match="save_every"):
        tj.propagate(tensors, rho, 10**12)
    final = tj.propagate(tensors, rho, 10**7, save_every=10**6).states[-1]
    assert abs(np.trace(final) - 1) < 1e-15


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("length, fitted", [(1, False), (12, False), (12, True)])
def test_unrelated_states_are_not_read_as_one_run_in_silence(length, fitted):
    _, data, rho = process(7, e=2, length=length)
    maps = tj.Maps.from_superoperators(data, tj.Grid(0.5), stacking="column")
    tensors = tj.fit_tensors(maps) if fitted else tj.transfer_tensors(maps)
    starts = [np.diag([1.0, 0]), np.diag([0, 1.0]), np.full((2, 2), 0.5)] * (1 + fitted)
    with pytest.warns(UserWarning, match="jax.vmap"):
        tj.propagate(tensors, starts, 2, throw=False)
    run = [rho, *map(plain.unvec, data[0] @ plain.vec(rho))][: len(starts)]
    assert_allclose(tj.propagate(tensors, run, 1).states, run[:2], atol=1e-12)
