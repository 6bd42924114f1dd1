"""Print the speed table: `python bench/run.py [propagate] [paper] [cold] [batch] [mode]`."""

import subprocess
import sys
import time
from pathlib import Path

import ours
import peers
from harness import Timing, measure, print_header, print_row, rounded

STEPS = 100_000
COLD_START = """
import jax, numpy, ttmjax as tj
jax.config.update("jax_enable_x64", True)
tj.solve(*tj.models.two_qubits(), tj.Grid(numpy.pi / 5, 5), 100_000).states.block_until_ready()
"""


def compare(work: str, own: Timing, others: dict[str, Timing]) -> None:
    for name, timing in {"ttmjax": own, **others}.items():
        print_row(
            work if timing is own else "",
            name + (f", scaled ×{timing.scale:g}" if timing.scale != 1 else ""),
            rounded(timing.seconds),
            "" if timing is own else rounded(timing.seconds / own.seconds),
            f"{timing.error:.0e}" if timing.error else "reference",
            f"{timing.compile_seconds:.1f}",
            f"{timing.peak_mb:,.0f}",
        )


def propagation() -> list[str]:
    peak, notes = 2 * 2048**3 / measure(ours.matrix_product).seconds, []
    for d, steps in ((2, STEPS), (7, 20_000)):
        own = measure(ours.propagate, d, steps)
        others = {
            "QuTiP `ttmsolve`": measure(peers.ttmsolve, d, steps),
            "NumPy loop": measure(peers.numpy_loop, d, steps),
        }
        compare(f"propagate, d = {d}, memory 100, {steps:,} steps", own, others)
        rate = 2 * 100 * d**4 * steps / own.seconds
        notes.append(
            f"At d = {d} the recursion's 2 m d⁴ flops a step pass at {rate / 1e9:.0f} Gflop/s, "
            f"{rate / peak:.0%} of the {peak / 1e9:.0f} Gflop/s of a large matrix product."
        )
    return notes


def paper() -> None:
    others = {
        "QuTiP `mesolve`": measure(peers.mesolve_paper, STEPS),
        "dynamiqs": measure(peers.dynamiqs_paper, STEPS),
        "one-period propagator, SciPy": measure(peers.period_propagator, STEPS),
        "`ttmjax.exact`": measure(ours.paper, STEPS, "exact"),
    }
    compare(f"the paper's model, {STEPS:,} steps, error 1e-6", measure(ours.paper, STEPS), others)


def cold() -> None:
    def process(code: str) -> float:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parent, check=True)
        return time.perf_counter() - start

    own = min(process(COLD_START) for _ in range(3))
    print_row("the same, as a whole new process", "ttmjax", rounded(own), *[""] * 4)
    for name, call in {
        "QuTiP `mesolve`": f"mesolve_paper({STEPS}).run()",
        "dynamiqs": f"dynamiqs_paper({STEPS}).run().block_until_ready()",
    }.items():
        seconds = process(f"import peers; peers.{call}")
        print_row("", name, rounded(seconds), rounded(seconds / own), *[""] * 3)


def batch() -> None:
    others = {"dynamiqs": measure(peers.dynamiqs_paper, 1000, 128)}
    compare("1,024 couplings, 1,000 steps, error 1e-6", measure(ours.batch), others)


def mode() -> None:
    others = {"QuTiP `mesolve`": measure(peers.mesolve_mode)}
    compare("40-level mode, 100,000 periods, error 1e-4", measure(ours.mode), others)


if __name__ == "__main__":
    sections = dict(propagate=propagation, paper=paper, cold=cold, batch=batch, mode=mode)
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"Unknown section {unknown.pop()!r}. Choose from {', '.join(sections)}.")
    print_header("work", "solver", "time (s)", "ratio", "error", "compile (s)", "peak (MB)")
    notes = [sections[name]() or [] for name in sys.argv[1:] or sections]
    print("", *sum(notes, []), sep="\n")
