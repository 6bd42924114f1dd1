"""Pictures of results, drawn with matplotlib, which is optional.

Each function draws on `ax`, or on a new figure, and returns the axes. Further keywords go to
matplotlib's `plot`.
"""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._core.checks.arguments import as_count, as_positive, as_real, require_choice, require_type
from ._core.checks.tracing import is_concrete
from ._core.errors import TTMError, import_extra
from ._core.hierarchy_plan import FittedPoles
from ._core.norms import spectral_norm
from ._core.plan import Plan
from ._dilated.baths.curves import curves_of
from ._dilated.baths.hierarchy.building import bath_and_plan
from ._dilated.convergence.choice import sizes_in
from ._dilated.model.model import Model, require_model
from ._operational.generators.time_local import TimeLocal
from ._operational.kernels.kernel import Kernel
from ._operational.kernels.master_equation import MasterEquation
from ._operational.propagation.solution import Solution
from ._operational.tensors.tensors import Tensors
from ._workflows.multitime.spectrum_2d import Spectrum2D

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "bath",
    "dynamics",
    "error_against_memory",
    "kernel_norms",
    "rates",
    "spectrum_2d",
    "tensor_norms",
]

# More lines than this get no legend, which would cover them.
_LONGEST_LEGEND = 16
# No two states are further apart than this in trace norm.
_LARGEST_DISTANCE = 2.0


def _require_concrete(*data: Any) -> None:
    if not is_concrete(data):
        raise TTMError("A traced value cannot be drawn. Plot outside jit, vmap and grad.")


def _axes(ax: "Axes | None") -> "Axes":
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
    _require_concrete(solution)
    ax = _axes(ax)
    for label, values, linestyle in _curves(solution):
        dashes = {} if {"ls", "linestyle"} & set(style) else {"linestyle": linestyle}
        ax.plot(np.asarray(solution.times), values, **{"label": label, **dashes, **style})
    ylabel = "expectation value" if solution.states is None else "density matrix element"
    return _finish(ax, "time", ylabel)


def error_against_memory(
    memories: Any, errors: Any, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Trace-norm errors against memories, which may be counts or times, on a log scale.

    An error above 2 or not finite shows a divergent run, and is drawn as an arrowhead at 2.

    >>> import ttmjax.plot
    >>> tj.plot.error_against_memory([4, 8, 16], [np.inf, 4e-2, 2e-3]).get_yscale()
    'log'
    """
    _require_concrete(memories, errors)
    memories, errors = as_real(memories, "memories", ndim=1), np.asarray(errors)
    if errors.shape != memories.shape or errors.dtype.kind not in "iuf" or (errors < 0).any():
        raise TTMError(
            f"`errors` must be {len(memories)} non-negative numbers, one for each memory, but got "
            f"{errors!r:.80}."
        )
    ax, diverged = _axes(ax), ~(errors <= _LARGEST_DISTANCE)
    (line,) = ax.plot(memories, np.where(diverged, np.nan, errors), **{"marker": "o", **style})
    if diverged.any():
        ceiling = np.full(diverged.sum(), _LARGEST_DISTANCE)
        ax.plot(memories[diverged], ceiling, "^", color=line.get_color(), markersize=8)
    ax.set_yscale("log")
    return _finish(ax, "memory", "error in trace norm")


def _norms(family: Any, name: str, grid: Any, start: Any) -> tuple[Any, Any]:
    """The time differences and spectral norms from one start, or the largest from any."""
    _require_concrete(family, grid)
    if family.ndim != 4:
        raise TTMError(f"`{name}` holds a batch. Pick one: jax.tree.map(lambda x: x[0], {name}).")
    norms = spectral_norm(family)
    if start is None and grid.points is None:
        return float(grid.dt) * np.arange(1, norms.shape[1] + 1), norms.max(axis=0)
    start = as_count(0 if start is None else start, "start")
    if start >= grid.starts:
        raise TTMError(f"`start` is {start}, but the grid has only {grid.starts} start(s).")
    norms = norms[start, : None if grid.points is None else grid.starts - start]
    times = np.asarray(grid.time(start + np.arange(len(norms) + 1)))
    return times[1:] - times[0], norms


def _decay(curve: tuple[Any, Any], ax: "Axes | None", ylabel: str, style: dict[str, Any]) -> "Axes":
    ax = _axes(ax)
    ax.plot(*curve, **style)
    if (curve[1] > 0).any():
        ax.set_yscale("log")
    return _finish(ax, "$t - s$", ylabel)


def tensor_norms(
    tensors: Tensors, ax: "Axes | None" = None, *, start: int | None = None, **style: Any
) -> "Axes":
    """The spectral norms of the tensors against the time they span, on a log scale.

    By default each is the largest over the starts; on an uneven grid, those from start 0.

    >>> import ttmjax.plot
    >>> maps = tj.Maps.from_superoperators([np.diag([1, 0.9, 0.9, 1])], tj.Grid(1), stacking="row")
    >>> len(tj.plot.tensor_norms(tj.transfer_tensors(maps)).lines)
    1
    """
    require_type(tensors, Tensors, "tensors", "Get them from maps with ttmjax.transfer_tensors.")
    curve = _norms(tensors.array, "tensors", tensors.grid, start)
    return _decay(curve, ax, r"$\|T(t, s)\|$", {"marker": ".", **style})


def kernel_norms(
    kernel: Kernel | MasterEquation,
    ax: "Axes | None" = None,
    *,
    start: int | None = None,
    **style: Any,
) -> "Axes":
    """`tensor_norms` for a memory kernel, or for the kernel of a master equation.

    >>> import ttmjax.plot
    >>> decay = [np.diag([1, 0.9, 0.9, 1]), np.diag([1, 0.8, 0.8, 1])]
    >>> maps = tj.Maps.from_superoperators(decay, tj.Grid(0.1), stacking="column")
    >>> tj.plot.kernel_norms(tj.master_equation(maps)).get_yscale()
    'log'
    """
    kernel = kernel.kernel if isinstance(kernel, MasterEquation) else kernel
    require_type(kernel, Kernel, "kernel", "Get one with ttmjax.memory_kernel.")
    return _decay(_norms(kernel.array, "kernel", kernel.grid, start), ax, r"$\|K(t, s)\|$", style)


def rates(form: TimeLocal, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The time-local rates against time. Each line follows one jump operator through crossings.

    >>> import ttmjax.plot
    >>> maps = tj.Maps.from_superoperators([np.diag([1, 0.9, 0.9, 1])], tj.Grid(1), stacking="row")
    >>> len(tj.plot.rates(maps.time_local()).lines)
    3
    """
    from scipy.optimize import linear_sum_assignment

    require_type(form, TimeLocal, "form", "Get one with Maps.time_local().")
    _require_concrete(form)
    if form.times.ndim != 1:
        raise TTMError("`form` holds a batch. Pick one member: jax.tree.map(lambda x: x[0], form).")
    values, jumps = np.array(form.rates), np.array(form.jumps)
    for before, step in itertools.pairwise(np.flatnonzero(np.isfinite(values[:, 0]))):
        overlaps = abs(np.einsum("aij,bij->ab", jumps[before].conj(), jumps[step]))
        order = linear_sum_assignment(-(overlaps**2))[1]
        values[step], jumps[step] = values[step, order], jumps[step, order]
    ax = _axes(ax)
    for index, curve in enumerate(values.T):
        ax.plot(np.asarray(form.times), curve, **{"label": rf"$\gamma_{{{index}}}$", **style})
    return _finish(ax, "time", "rate")


def bath(
    model: Model, plan: Plan, ax: "Sequence[Axes] | None" = None, *, index: int = 0, **style: Any
) -> "tuple[Axes, Axes]":
    """J(ω) and C(t) of the model's bath number `index`, beside the fit that a `plan` gives it.

    `ax` is a pair of axes. The fit is dashed; it is closest where the system feels the bath.
    A narrow line runs off the top. Baths that were fitted as one are drawn as their sum.
    """
    require_model(model)
    _require_concrete(model)
    fits, index = sizes_in(plan, model).sizes[0].baths, as_count(index, "index")
    if index >= len(model.baths):
        raise TTMError(f"`index` is {index}, but the model has {len(model.baths)} bath(s).")
    drawn, own = bath_and_plan(model, fits, index)
    if drawn.rotating or isinstance(own.fit, FittedPoles):
        raise TTMError(
            f"`baths[{index}]` is a lead or a rotating-wave bath, which has two correlation "
            "functions. Only a bath with a Hermitian coupling can be drawn."
        )
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
    if np.shape(ax) != (2,):  # type: ignore[arg-type]
        raise TTMError("`ax` must be two matplotlib Axes, one for J(ω) and one for C(t).")
    curves, (left, right) = curves_of(drawn, own.fit), map(_axes, ax)
    fitted: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
    if curves.density is not None and curves.correlation is not None:
        left.plot(curves.frequencies, curves.density, **{"label": "J", **style})
        right.plot(curves.times, curves.correlation.real, **{"label": "Re C", **style})
        right.plot(curves.times, curves.correlation.imag, **{"label": "Im C", **style})
    label = f"{own.terms} terms"
    left.plot(curves.frequencies, curves.fitted_density, label=label, **fitted)
    if np.abs(left.get_ylim()).max() > 2 * curves.ceiling > 0:
        left.set_ylim(-curves.ceiling / 20, curves.ceiling)
    right.plot(curves.times, curves.fitted_correlation.real, label=label, **fitted)
    right.plot(curves.times, curves.fitted_correlation.imag, **fitted)
    return _finish(left, r"$\omega$", r"$J(\omega)$"), _finish(right, "$t$", "$C(t)$")


def spectrum_2d(
    spectrum: Spectrum2D,
    ax: "Axes | None" = None,
    *,
    wait: int = 0,
    part: str = "absorptive",
    unit: float = 1.0,
    **style: Any,
) -> "Axes":
    """Filled contours at the waiting time number `wait`, with excitation across and detection up.

    `part` may also be `"rephasing"` or `"nonrephasing"`, whose real part is drawn. Positive values
    are red, on one scale for all waiting times. Frequencies are divided by `unit`, such as
    `units.INVERSE_CM`. Further keywords go to matplotlib's `contourf`.
    """
    require_type(spectrum, Spectrum2D, "spectrum", "Pass the result of ttmjax.spectrum_2d.")
    require_choice(part, "part", ("absorptive", "rephasing", "nonrephasing"))
    _require_concrete(spectrum)
    if spectrum.error.ndim:
        raise TTMError(
            "`spectrum` holds a batch. Pick one: jax.tree.map(lambda x: x[0], spectrum)."
        )
    unit, times = float(as_positive(unit, "unit")), np.ravel(spectrum.times)
    across, up = np.ravel(spectrum.omega1) / unit, np.ravel(spectrum.omega3) / unit
    if min(len(across), len(up)) < 2:
        raise TTMError("A contour plot needs at least two frequencies on each axis.")
    if as_count(wait, "wait") >= len(times):
        raise TTMError(f"`wait` is {wait}, but the spectrum has {len(times)} waiting time(s).")
    values = np.real(getattr(spectrum, part)).reshape(len(across), len(times), len(up))
    ax, levels = _axes(ax), (np.abs(values).max() or 1) * np.linspace(-1, 1, 30)
    ax.contourf(across, up, values[:, wait].T, **{"levels": levels, "cmap": "RdBu_r", **style})
    ax.set_title(f"T = {times[wait]:g}")
    return _finish(ax, r"excitation $\omega_1$", r"detection $\omega_3$")
