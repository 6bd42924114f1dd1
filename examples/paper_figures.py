"""Draws the three numerical figures of Pollock and Modi, "Tomographically reconstructed master
equations for any open quantum dynamics", and prints the numbers behind them. Needs matplotlib.
"""

import dataclasses

import jax

jax.config.update("jax_enable_x64", True)

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import ArrayLike, Float, Shaped
from matplotlib.axes import Axes

import ttmjax as tj
import ttmjax.plot

MODEL, RHO0 = tj.models.two_qubits()
INITIAL = np.einsum("iaib->ab", RHO0.reshape(2, 2, 2, 2))
DPI = 80


def norm(matrices: Shaped[ArrayLike, "... a a"], kind: int | str = 2) -> Float[np.ndarray, "..."]:
    """The spectral norm, or with "nuc" the trace norm; infinite for a run that overflowed."""
    matrices = np.asarray(matrices)
    finite = np.isfinite(matrices).all(axis=(-2, -1))
    values = np.linalg.norm(np.where(finite[..., None, None], matrices, 0), kind, axis=(-2, -1))
    return np.where(finite, values, np.inf)


def draw_trajectories(axes: dict[str, Axes]) -> None:
    grid, memory, steps = tj.Grid(np.pi / 5, period=5), 8, 1000
    states = np.asarray(tj.solve(MODEL, RHO0, grid, steps, memory=memory).states)
    smooth = tj.exact(MODEL, RHO0, tj.Grid(np.pi / 100, period=100), 20 * steps)
    times, exact = np.asarray(smooth.times), np.asarray(smooth.states)
    errors = norm(states - exact[::20], "nuc")
    print(
        f"dt = π/5, memory 8: largest error {errors.max():.3f}, at the end {errors[-5:].max():.3f}"
    )

    def draw(ax: Axes, part: slice, entry: tuple[int, int], imaginary: bool, label: str) -> None:
        pick = lambda rho: (np.imag if imaginary else np.real)(rho[:, *entry])
        fine = slice(20 * part.start, 20 * part.stop - 19)
        (line,) = ax.plot(times[fine], pick(exact[fine]), linewidth=0.8, label=label)
        known = np.arange(steps + 1)[part] <= memory
        for chosen, marker in ((known, "x"), (~known, ".")):
            points = times[::20][part][chosen], pick(states[part])[chosen]
            ax.plot(*points, marker, color=line.get_color())
        ax.set_xlabel("ωt")

    for name, part in (("early", slice(0, 33)), ("late", slice(steps - 15, steps + 1))):
        draw(axes[name], part, (0, 0), False, "population of |0⟩")
        axes[name].plot(times[::20][part], errors[part], "s", markersize=3, label="error")
        axes[name].set_ylim(-0.02, 0.85)
    draw(axes["coherence"], slice(0, 33), (0, 1), False, "real part")
    draw(axes["coherence"], slice(0, 33), (0, 1), True, "imaginary part")
    axes["early"].set_title("(a) lines exact, crosses given, dots propagated", loc="left")
    axes["coherence"].set_title("(b) coherence", loc="left")
    axes["early"].legend(fontsize="small")
    axes["coherence"].legend(fontsize="small")


def draw_errors(ax: Axes) -> None:
    """The error in the last of 300 periods, by when the start is forgotten."""
    print("period  t_m/π  long-time error  summed tail  last norm")
    fifths = np.array([2, 4, 6, 8, 12, 16, 20, 25, 30, 35, 40])
    for period in (5, 10, 20):
        grid, steps = tj.Grid(np.pi / period, period), 300 * period
        memories = fifths * period // 5
        exact = np.asarray(tj.exact(MODEL, RHO0, grid, steps).states)
        tensors = tj.model_tensors(MODEL, INITIAL, grid, 2 * memories[-1])
        array, norms = np.asarray(tensors.array), norm(tensors.array)
        errors, tails = [], []
        for memory in memories:
            # Zeroing the later tensors keeps the shapes, so all memories share one compilation.
            kept = array * (np.arange(tensors.memory) < memory)[:, None, None]
            cut = dataclasses.replace(tensors, array=kept)
            run = tj.propagate(cut, exact[: memories[-1] + 1], steps, throw=False)
            errors.append(norm(np.asarray(run.states)[-period:] - exact[-period:], "nuc").max())
            lags = np.arange(memory + 1, 2 * memory + 1)
            tails.append(max(norms[(k - lags) % period, lags - 1].sum() for k in range(period)))
            row = errors[-1], tails[-1], norms[:, memory - 1].max()
            print(f"{period:6} {memory / period:6.1f} {row[0]:16.2g} {row[1]:12.2g} {row[2]:10.2g}")
        tj.plot.error_against_memory(memories * grid.dt, errors, ax, label=f"δt = π/{period}")
        ax.plot(memories * grid.dt, tails, ":", color=ax.lines[-1].get_color())
    kernel = tj.exact_master_equation(MODEL, INITIAL, grid, memories[-1]).kernel
    tj.plot.kernel_norms(kernel, ax, color="gray", linewidth=0.8, label="kernel norm")
    ax.set(xlabel="ω$t_m$", ylabel="long-time error")
    ax.set_title("(c) ▲ divergent, dotted: the paper's bound", loc="left")


def dynamics_figure() -> None:
    layout = [["early", "early", "late", "errors"], ["coherence"] * 3 + ["errors"]]
    figure, axes = plt.subplot_mosaic(
        layout, figsize=(11, 5.5), width_ratios=(1, 1, 1, 2.6), layout="constrained"
    )
    draw_trajectories(axes)
    draw_errors(axes["errors"])
    figure.savefig("paper_dynamics.png", dpi=DPI)


def kernels_figure() -> None:
    # The moving references settle but never repeat exactly, so the grid is finite.
    grid = tj.Grid.from_times(np.linspace(0, 20, 251))
    references = {
        "(i) initial environment": INITIAL,
        "(ii) system held in |0⟩": tj.environment_reference(MODEL, RHO0, grid, hold=[1, 0]),
        "(iii) true environment": tj.environment_reference(MODEL, RHO0, grid),
    }
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for (label, reference), style in zip(references.items(), ("-", "-.", "--"), strict=True):
        kernel = tj.exact_master_equation(MODEL, reference, grid, grid.starts).kernel
        tj.plot.kernel_norms(kernel, ax, start=0, label=label, linestyle=style, linewidth=1)
        times, norms = kernel.t[0, 125:], norm(kernel.array)[0, 125:]
        rate = -np.polyfit(times, np.log(norms), 1)[0]
        print(f"{label}: ‖K(t, 0)‖ decays at rate {rate:.2f}, to {norms[-25:].mean():.1e}")
    ax.set(xlabel="ωt", ylabel="‖K(t, 0)‖ / ω²")
    figure.savefig("paper_kernels.png", dpi=DPI)


def convergence_figure() -> None:
    period, strides, ends = 400, np.array([8, 4, 2, 1]), np.array([80, 160, 240])
    dt = np.pi / period
    fine = np.asarray(tj.dynamical_maps(MODEL, INITIAL, tj.Grid(dt, period), 256).array)
    exact = np.asarray(tj.exact_kernel(MODEL, INITIAL, dt * ends, 0.0))
    errors = np.zeros((2, len(ends), len(strides)))
    for column, stride in enumerate(strides):
        grid = tj.Grid(dt * stride, period // stride)
        data = fine[::stride, stride - 1 :: stride]
        tensors = tj.transfer_tensors(tj.Maps.from_superoperators(data, grid, stacking="column"))
        for order in (1, 2):
            kernel = np.asarray(tj.memory_kernel(tensors, order=order).array)
            errors[order - 1, :, column] = norm(kernel[0, ends // stride - 1] - exact) / norm(exact)
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for k, end in enumerate(ends):
        label = f"ωt = {end * dt:.2f}"
        ax.loglog(end / strides, errors[0, k], "o-", color=f"C{k}", label=label)
        ax.loglog(end / strides, errors[1, k], ".--", color=f"C{k}")
        first, second = errors[:, k, -1]
        print(f"{label}, N = {end}: relative error {first:.3f}, and {second:.4f} at order 2")
    ax.set(xlabel="N = t / δt", ylabel="relative difference from K(t, 0)")
    ax.set_title("solid: T / δt², dashed: order=2", loc="left")
    ax.legend(fontsize="small")
    figure.savefig("paper_convergence.png", dpi=DPI)


if __name__ == "__main__":
    dynamics_figure()
    kernels_figure()
    convergence_figure()
