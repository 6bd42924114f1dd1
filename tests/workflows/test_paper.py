import numpy as np
import paper_values
import plain
import pytest
from numpy.testing import assert_allclose

import ttmjax as tj

MODEL, RHO0 = tj.models.two_qubits()
GRID = tj.Grid(np.pi / 5, period=5)


@pytest.mark.parametrize("method", ["dense", "matrix_free"])
def test_states_map_and_tensor(method):
    states = tj.exact(MODEL, RHO0, GRID, 1000, method=method).states
    for step, expected in paper_values.STATES.items():
        assert_allclose(states[step], expected, atol=1e-9, rtol=0)
    maps = tj.dynamical_maps(MODEL, plain.PAPER_REFERENCE, GRID, 8, method=method)
    direct = tj.model_tensors(MODEL, plain.PAPER_REFERENCE, GRID, 8, method=method)
    assert_allclose(maps.array[2, 2], paper_values.MAP, atol=1e-9, rtol=0)
    assert_allclose(tj.transfer_tensors(maps).array[2, 2], paper_values.TENSOR, atol=1e-9, rtol=0)
    assert_allclose(direct.array[2, 2], paper_values.TENSOR, atol=1e-9, rtol=0)


@pytest.mark.parametrize("period, memory, reference, error, tail", paper_values.TRUNCATIONS)
def test_truncation_errors(period, memory, reference, error, tail):
    grid, steps = tj.Grid(np.pi / period, period), 100 * period
    tau = paper_values.REFERENCES[reference]
    result = tj.solve(MODEL, RHO0, grid, steps, memory=memory, reference=tau, throw=False)
    exact = tj.exact(MODEL, RHO0, grid, steps)
    assert plain.trace_distance(result.states, exact.states) == pytest.approx(error, rel=1e-4)
    assert (result.status == 0) == (error < 1)
