"""Print the speed table: `python bench/run.py`, or with the names of some of its sections."""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import baths
import ours
import peers
import problems
import sweeps
from harness import Timing, measure, print_header, print_row, rounded

STEPS = 100_000
COLD_START = """
import jax, numpy, ttmjax as tj
jax.config.update("jax_enable_x64", True)
tj.solve(*tj.models.two_qubits(), tj.Grid(numpy.pi / 5, 5), 100_000).states.block_until_ready()
"""
DEVICES = """
import os, jax
first = jax.devices()[0]
cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
print(f"Devices: {jax.device_count()} of {first.device_kind} ({first.platform}).", end=" ")
print(f"Host: {cores} cores. JAX {jax.__version__}.")
"""

notes: list[str] = []


def judge(ratio: float, floor: float, peer: str, work: str) -> None:
    verdict = "meets" if ratio >= floor else "MISSES"
    notes.append(f"- {verdict} {floor:g}×: {rounded(ratio)}× against {peer}; {work}")


def process(code: str, **variables: str) -> float:
    """The seconds that a new process takes for `code`, imports and compilation included."""
    start = time.perf_counter()
    environment = os.environ | variables
    subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, env=environment, check=True
    )
    return time.perf_counter() - start


def compare(
    work: str, own: Timing, others: dict[str, Timing], floors: dict[str, float] | None = None
) -> None:
    """Print the rows, and note whether each ratio reaches the floor that we hold ourselves to."""
    for name, timing in {"ttmjax": own, **others}.items():
        print_row(
            work if timing is own else "",
            name + (f", scaled ×{timing.scale:.3g}" if timing.scale != 1 else ""),
            rounded(timing.seconds),
            "" if timing is own else rounded(timing.seconds / own.seconds),
            f"{timing.error:.0e}" if timing.error else "reference",
            f"{timing.compile_seconds:.1f}",
            f"{timing.peak_mb:,.0f}",
        )
    for start, floor in (floors or {}).items():
        name = next(name for name in others if name.startswith(start))
        judge(others[name].seconds / own.seconds, floor, name, work)


def propagate() -> None:
    peak = 2 * 2048**3 / measure(ours.matrix_product).seconds
    for d, steps in ((2, STEPS), (7, 20_000)):
        own = measure(ours.propagate, d, steps)
        others = {
            "QuTiP `ttmsolve`": measure(peers.ttmsolve, d, steps),
            "NumPy loop": measure(peers.numpy_loop, d, steps),
        }
        compare(f"propagate, d = {d}, memory 100, {steps:,} steps", own, others, {"NumPy": 2.5})
        rate = 2 * 100 * d**4 * steps / own.seconds
        notes.append(
            f"- At d = {d} a plain recursion would need {rate / 1e9:.0f} Gflop/s to keep up, "
            f"{rate / peak:.0%} of the {peak / 1e9:.0f} Gflop/s of a large matrix product."
        )


def _paper_settles(coupling: float = 2.0) -> int:
    return problems.settled(problems.paper_states(20_000, coupling), 5, 1e-6)


def paper() -> None:
    settled = _paper_settles()
    others = {
        f"QuTiP `mesolve`, {settled // 5} periods": measure(peers.mesolve_paper, settled),
        f"dynamiqs, {settled // 5} periods": measure(peers.dynamiqs_paper, settled),
        "one-period propagator, SciPy": measure(peers.period_propagator, settled),
        "`ttmjax.exact`, every step": measure(ours.paper, STEPS, "exact"),
    }
    compare(f"the paper's model, {STEPS:,} steps, error 1e-6", measure(ours.paper, STEPS), others)


def cold() -> None:
    own, settled = min(process(COLD_START) for _ in range(2)), _paper_settles()
    print_row("the same, as a whole new process", "ttmjax", rounded(own), *[""] * 4)
    for name, call in {
        "QuTiP `mesolve`": f"mesolve_paper({settled}).run()",
        "dynamiqs": f"dynamiqs_paper({settled}).run().block_until_ready()",
    }.items():
        seconds = process(f"import peers; peers.{call}")
        print_row("", name, rounded(seconds), rounded(seconds / own), *[""] * 3)


def batch() -> None:
    steps = min(1000, max(map(_paper_settles, problems.COUPLINGS[::341])))
    others = {
        f"dynamiqs, {steps // 5} periods": measure(peers.dynamiqs_paper, steps, 16),
        "one-period propagators, SciPy": measure(peers.period_propagators),
    }
    work = "1,024 couplings, 1,000 steps, error 1e-6"
    compare(work, measure(ours.batch), others, {"dynamiqs": 100})


def mode() -> None:
    for coupling, floor in ((0.4, 3), (0.03, 200)):
        states = problems.mode_states(coupling)
        periods = problems.settled(states, problems.MODE_PERIOD, 1e-4) // problems.MODE_PERIOD
        name = f"QuTiP `mesolve`, {periods:,} periods"
        others = {name: measure(peers.mesolve_mode, coupling, periods)}
        work = f"driven 40-level mode, coupling {coupling}, 100,000 periods, error 1e-4"
        compare(work, measure(ours.mode, coupling), others, {"QuTiP": floor})


def slow() -> None:
    others = {
        "QuTiP `mesolve`": measure(peers.mesolve_fluctuator),
        "exponential and its powers, SciPy": measure(peers.exponential_fluctuator),
    }
    compare("a slow fluctuator, 10⁶ steps, error 1e-4", measure(ours.fluctuator), others)
    others = {"QuTiP `steadystate`": measure(peers.steadystate_fluctuator)}
    compare("its steady state alone", measure(ours.fluctuator, True), others)


def ohmic() -> None:
    if not importlib.util.find_spec("ACE"):
        notes.append('- ACE was not compared, as it is not installed: `pip install -e ".[ace]"`.')
        return
    peer, work = f"ACE, {baths.SETTLED} periods", "a driven Ohmic bath, 1,000 periods, error 1e-4"
    others = {
        peer: measure(baths.ace_driven, "fine"),
        "ACE, coarser, just past the error": measure(baths.ace_driven, "coarse"),
    }
    compare(work, measure(baths.ours_driven), others, {peer: 20})
    own = process("import baths; baths.driven(0.1)")
    seconds = process("import baths; baths.ace_driven('fine').run()")
    print_row("the same, as a whole new process", "ttmjax", rounded(own), *[""] * 4)
    print_row("", peer, rounded(seconds), rounded(seconds / own), *[""] * 3)
    judge(seconds / own, 3, peer, f"{work}, as a new process")


def strong() -> None:
    if importlib.util.find_spec("ACE"):
        others = {"ACE, at a step of 0.2": measure(baths.ace_strong, 0.2, 1e-6)}
        work = "an Ohmic bath at α = 0.7 and T = 0, to t = 10, error 1e-3"
        compare(work, measure(baths.ours_strong), others)


def methods() -> None:
    """Whether "auto" takes the better of our two methods."""
    both = "hierarchy", "compressed"
    for work, job, names in (
        ("the driven Ohmic bath", baths.ours_driven, both),
        ("the weak bath", baths.ours_weak, both),
        ("the bath at α = 0.7", baths.ours_strong, both[1:]),  # no hierarchy converges
    ):
        own, others = measure(job), {f'"{name}"': measure(job, name) for name in names}
        best = min(others, key=lambda name: others[name].seconds)
        compare(f'{work}, by "auto"', own, others, {best: 0.67})


def weak() -> None:
    others = {f"QuTiP `HEOMSolver`, {baths.WEAK_SETTLED} periods": measure(baths.qutip_weak)}
    work = "that bath 100 times weaker, 1,000 periods, error 1e-4"
    compare(work, measure(baths.ours_weak), others, {"QuTiP": 30})


def fmo() -> None:
    others = {f"QuTiP `HEOMSolver`, {baths.FMO_SETTLED} ps": measure(baths.qutip_fmo)}
    work = "FMO at 77 K to equilibrium, 3,060 operators, from a plan"
    compare(work, measure(baths.ours_fmo), others, {"QuTiP": 15})


def _amplitudes(members: int) -> None:
    others = {"QuTiP `HEOMSolver`": measure(sweeps.qutip_amplitudes, members)}
    work = f"{members:,} drive amplitudes in an Ohmic bath, 12 periods, error 1e-3"
    compare(work, measure(sweeps.ours_amplitudes, members), others, {"QuTiP": 200})


def batch64() -> None:
    _amplitudes(64)


def batch4096() -> None:
    _amplitudes(4096)


def _cold_and_cached(work: str, code: str) -> float:
    """Print the times of a first and a second process that share a cache, and give the first."""
    with tempfile.TemporaryDirectory() as folder:
        cache = dict(
            JAX_COMPILATION_CACHE_DIR=folder, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0"
        )
        first, second = (process(code, **cache) for _ in range(2))
    print_row(work, "ttmjax", rounded(first), *[""] * 4)
    print_row("", "ttmjax, from JAX's cache", rounded(second), rounded(second / first), *[""] * 3)
    return first


def areas() -> None:
    work = "50 pulse areas on a quantum dot, error 2e-3, as a new process"
    own = _cold_and_cached(work, "import sweeps; assert not sweeps.ours_areas().run().status.any()")
    seconds = process("import sweeps; sweeps.qutip_areas().run()")
    print_row("", "QuTiP `HEOMSolver`", rounded(seconds), rounded(seconds / own), *[""] * 3)
    judge(seconds / own, 1, "QuTiP `HEOMSolver`", work)


def pulse() -> None:
    for checked in (True, False):
        work = f"the gradient of a 40-parameter pulse in a bath, with{'out' * (not checked)} error"
        value = {"its value alone": measure(sweeps.pulse, False, checked)}
        floors = {"its value": 1 / 4} if checked else None
        compare(work, measure(sweeps.pulse, True, checked), value, floors)
        code = f"import sweeps; sweeps.pulse(True, {checked}).run()"
        _cold_and_cached("the same, as a new process", code)


def chain() -> None:
    others = {"QuTiP `HEOMSolver`, depth 4": measure(sweeps.qutip_chain)}
    work = "six sites with a two-term bath on each, to equilibrium, error 1e-3, from a plan"
    compare(work, measure(sweeps.ours_chain), others, {"QuTiP": 10})


if __name__ == "__main__":
    single = propagate, paper, cold, mode, slow, ohmic, strong, weak, methods, fmo, chain
    sections = {f.__name__: f for f in (*single, batch, batch64, batch4096, areas, pulse)}
    chosen = sys.argv[1:] or sections
    if unknown := set(chosen) - set(sections):
        sys.exit(f"Unknown section {unknown.pop()!r}. Choose from {', '.join(sections)}.")
    process(DEVICES)  # apart, as JAX would keep most of a GPU's memory from the jobs
    print_header("work", "solver", "time (s)", "ratio", "error", "compile (s)", "peak (MB)")
    for name in chosen:
        sections[name]()
    print("", *notes, sep="\n")
