import dataclasses
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ttmjax as tj
import ttmjax.plot

pyplot = pytest.importorskip("matplotlib.pyplot")

TIMES = 0.1 * np.arange(3)
STATES = np.array([[[1 - t, t + 2j * t], [t - 2j * t, t]] for t in TIMES])
SOLUTION = tj.Solution(TIMES, STATES, np.zeros((0, 3)), np.int32(0), 1, np.float64(0))
NORMS = np.array([[1, 0.1, 0.03], [1, 0.2, 0.01]])
TENSORS = tj.Tensors(
    NORMS[..., None, None] * np.eye(4, dtype=complex), tj.Grid(0.5, 2), np.int32(0)
)


def drawn(ax):
    ax.figure.canvas.draw()
    return [line.get_ydata() for line in ax.lines]


def test_dynamics_on_given_axes():
    ax = pyplot.subplots()[1]
    assert tj.plot.dynamics(SOLUTION, ax, ls="-.") is ax and len(pyplot.get_fignums()) == 1
    assert_allclose(drawn(ax), [1 - TIMES, TIMES, TIMES, 2 * TIMES])
    assert_allclose(ax.lines[0].get_xdata(), TIMES)


def test_dynamics_of_observables():
    solution = dataclasses.replace(SOLUTION, states=None, expect=np.array([TIMES, 1j * TIMES]))
    assert_allclose(drawn(tj.plot.dynamics(solution)), [TIMES, 0 * TIMES, TIMES])


def test_divergent_errors_are_marked():
    ax = tj.plot.error_against_memory([1, 2, 3, 4], [np.nan, 1e10, 0.1, 0.01])
    assert_allclose(drawn(ax)[0], [np.nan, np.nan, 0.1, 0.01])
    assert_allclose(ax.lines[1].get_xydata(), [[1, 2], [2, 2]])


def test_norms():
    ax = tj.plot.tensor_norms(TENSORS)
    tj.plot.tensor_norms(TENSORS, ax=ax, start=1)
    tj.plot.kernel_norms(tj.memory_kernel(TENSORS), ax=ax, start=0)
    assert_allclose(drawn(ax), [[1, 0.2, 0.03], NORMS[1], [0.4, 0.4, 0.12]])
    assert_allclose(ax.lines[0].get_xdata(), [0.5, 1, 1.5])
    uneven = dataclasses.replace(TENSORS, grid=tj.Grid.from_times([1, 1.5, 3]))
    assert_allclose(tj.plot.tensor_norms(uneven).lines[0].get_xydata(), [[0.5, 1], [2, 0.1]])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tj.plot.dynamics(TENSORS), "Solution"),
        (lambda: tj.plot.dynamics(jax.tree.map(lambda x: x[None], SOLUTION)), "batch"),
        (lambda: jax.jit(tj.plot.dynamics)(SOLUTION), "traced"),
        (lambda: tj.plot.dynamics(SOLUTION, pyplot.subplots(2)[1]), "one matplotlib Axes"),
        (lambda: tj.plot.error_against_memory([1, 2], [0.1]), "one for each memory"),
        (lambda: tj.plot.tensor_norms(TENSORS, start=2), "only 2"),
        (lambda: tj.plot.kernel_norms(TENSORS), "memory_kernel"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tj.TTMError, match=message):
        call()


def test_missing_matplotlib_names_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        tj.plot.dynamics(SOLUTION)
