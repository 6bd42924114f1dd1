"""Pictures of results, drawn with matplotlib, which is optional.

Each function draws on `ax`, or on a new figure, and returns the axes. Further keywords go to
matplotlib's `plot`.
"""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from ._core.arrays import is_concrete, require_type
from ._core.errors import TTMError, import_extra
from ._operational.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["dynamics"]

# More lines than this get no legend, which would cover them.
_LONGEST_LEGEND = 16


def _axes(ax: "Axes | None", data: Any) -> "Axes":
    if not is_concrete(data):
        raise TTMError("A traced value cannot be drawn. Plot outside jit, vmap and grad.")
    if ax is None:
        return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    if not hasattr(ax, "plot"):
        raise TTMError(f"`ax` must be one matplotlib Axes, but got {type(ax).__name__}.")
    return ax


def _finish(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    count = len(ax.get_legend_handles_labels()[1])
    if 0 < count <= _LONGEST_LEGEND:
        ax.legend(fontsize="small", ncols=1 + count // 7)
    return ax


def _curves(solution: Solution) -> list[tuple[str, Any, str]]:
    """The label, values and line style of each curve."""
    if solution.states is None:
        curves = []
        for k, values in enumerate(np.asarray(solution.expect)):
            name = rf"$\langle O_{{{k}}}\rangle$"
            if np.abs(values.imag).max() > 1e-12 * np.abs(values).max():
                curves += [(f"Re {name}", values.real, "-"), (f"Im {name}", values.imag, ":")]
            else:
                curves.append((name, values.real, "-"))
        return curves
    states = np.asarray(solution.states)
    levels = range(states.shape[-1])
    curves = [(rf"$\rho_{{{i},{i}}}$", states[:, i, i].real, "-") for i in levels]
    for i, j in itertools.combinations(levels, 2):
        name, values = rf"$\rho_{{{i},{j}}}$", states[:, i, j]
        curves += [(f"Re {name}", values.real, "--"), (f"Im {name}", values.imag, ":")]
    return curves


def dynamics(solution: Solution, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Populations and coherences against time, or the expectation values if no states were kept.

    >>> import ttmjax.plot
    >>> decay = [np.diag([1, 0.9, 0.9, 1])]
    >>> maps = tj.Maps.from_superoperators(decay, tj.Grid(0.1), stacking="column")
    >>> result = tj.propagate(tj.transfer_tensors(maps), np.full((2, 2), 0.5), 2)
    >>> len(tj.plot.dynamics(result).lines)
    4
    """
    require_type(solution, Solution, "solution", "Pass the result of solve, exact or propagate.")
    if solution.times.ndim != 1:
        raise TTMError(
            "`solution` holds a batch. Pick one member: jax.tree.map(lambda x: x[0], solution)."
        )
    ax = _axes(ax, solution)
    for label, values, linestyle in _curves(solution):
        dashes = {} if {"ls", "linestyle"} & set(style) else {"linestyle": linestyle}
        ax.plot(np.asarray(solution.times), values, **{"label": label, **dashes, **style})
    ylabel = "expectation value" if solution.states is None else "density matrix element"
    return _finish(ax, "time", ylabel)
