"""Check `solve(tol=)` on seeded physical models: `python bench/certificates.py [models]`.

Each model runs on both ways of evolving, against SciPy's exponential over the whole run. Every
other model of a family runs at tol 1e-6, and the rest at 1e-3 to 1e-5. With `speed` in place of
a count, one model of each family is timed against `exact`.
"""

import functools
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import plain
from physical_models import FAMILIES, physical_case

import ttmjax as tj


def check(count: int = 100) -> None:
    ratios, faults = [], []
    for seed in sorted(range(count), key=lambda seed: seed % len(FAMILIES)):
        case, (turn, family) = physical_case(seed), divmod(seed, len(FAMILIES))
        truth, tol = case.states(), 1e-6 if turn % 2 == 0 else 10.0 ** -(3 + turn % 3)
        # A limit below the space's size makes stored propagators use a small projector too.
        limit = 96 if turn % 4 == 1 else 512
        for options in (dict(method="dense", max_memory=limit), dict(method="matrix_free")):
            name, began = f"{FAMILIES[family].__name__} {seed}", time.process_time()
            try:
                result = case.solve(tol=tol, **options)
            except tj.TTMError as refusal:
                faults.append(f"{name}, {options}: {refusal}")
                continue
            true = plain.trace_distance(result.states, truth)
            ratios.append(float(result.error) / max(true, 1e-8))
            if true > max(result.error, 1e-8) or result.error > tol:
                faults.append(f"{name}, {options}: {true:.1e} is above {result.error:.1e}")
            print(
                f"{name:20} true {true:.0e}, reported {result.error:.0e}, "
                f"{time.process_time() - began:5.1f} s, {result.plan}",
                flush=True,
            )
    print(f"{len(ratios)} answers; median reported/true {np.median(ratios):.0f}", *faults, sep="\n")
    sys.exit(bool(faults))


def _seconds(run: Callable[[], tj.Solution]) -> float:
    """The second of two calls, so that compilation is left out."""
    for _ in range(2):
        began = time.perf_counter()
        jax.block_until_ready(run())
    return time.perf_counter() - began


def speed() -> None:
    print("| model | method | steps | `exact` (s) | `solve` (s) | ratio |\n|" + "---|" * 6)
    for seed, family in enumerate(FAMILIES):
        for method, steps in (("auto", 100_000), ("matrix_free", 4000)):
            case = physical_case(seed)._replace(steps=steps)
            options = dict(save_every=case.every, method=method)
            problem = case.model, case.rho0, case.grid, steps
            exact = _seconds(functools.partial(tj.exact, *problem, **options))
            own = _seconds(functools.partial(tj.solve, *problem, progress=False, **options))
            cells = (
                family.__name__,
                method,
                steps,
                f"{exact:.2f}",
                f"{own:.2f}",
                f"{exact / own:.2f}",
            )
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    speed() if sys.argv[1:] == ["speed"] else check(*map(int, sys.argv[1:]))
