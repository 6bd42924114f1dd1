"""Times jobs, each in a process of its own so that its compilation and peak memory are its own."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

if "TTMJAX_BENCH_FOLDER" not in os.environ:
    _FOLDER = tempfile.TemporaryDirectory()
    os.environ["TTMJAX_BENCH_FOLDER"] = _FOLDER.name


class Job(NamedTuple):
    """`run` is timed, `error` judges its result, and `scale` extends a shortened run."""

    run: Callable[[], Any]
    error: Callable[[Any], float] = lambda result: float("nan")
    scale: float = 1.0
    compiles: bool = True


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    peak_mb: float
    error: float
    scale: float


def _peak_mb() -> float:
    jax = sys.modules.get("jax")
    statistics = jax and jax.local_devices()[0].memory_stats()
    if statistics:
        return statistics["peak_bytes_in_use"] / 1e6
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss would include the parent's peak
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _measure(job: Job) -> Timing:
    compiling: list[float] = []
    jax = sys.modules.get("jax")
    if jax:
        # Tracing is left out, since its events nest.
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, seconds, **_: compiling.append(
                seconds * ("backend_compile" in event or "to_mlir" in event)
            )
        )
    times: list[float] = []
    result = None
    while len(times) <= job.compiles or (sum(times[job.compiles :]) < 3 and len(times) < 30):
        del result
        start = time.perf_counter()
        result = jax.block_until_ready(job.run()) if jax else job.run()
        times.append(time.perf_counter() - start)
    compiled, peak = sum(compiling), _peak_mb()
    return Timing(min(times) * job.scale, compiled, peak, float(job.error(result)), job.scale)


def measure(job: Callable[..., Job], *arguments: Any) -> Timing:
    """Build and time `job(*arguments)` in a new process, as the best of several runs."""
    source = job.__code__.co_filename
    command = [sys.executable, __file__, source, job.__name__, json.dumps(arguments)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return Timing(*json.loads(output.splitlines()[-1]))


def print_header(*columns: str) -> None:
    print("\n| " + " | ".join(columns) + " |\n|" + "---|" * len(columns))


def print_row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def rounded(number: float) -> str:
    """Two or three figures, without an exponent."""
    return f"{float(f'{number:.3g}'):,.0f}" if number >= 100 else f"{number:.3g}"


if __name__ == "__main__":
    import runpy

    build = runpy.run_path(sys.argv[1])[sys.argv[2]]
    print(json.dumps(_measure(build(*json.loads(sys.argv[3])))))
