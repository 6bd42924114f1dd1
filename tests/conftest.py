import ctypes
import gc
import importlib.metadata
import mmap
import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores
os.environ.setdefault("MALLOC_ARENA_MAX", "2")  # or each of XLA's threads keeps what it has freed
os.environ.setdefault("MPLBACKEND", "Agg")
# Compilation dominates these small tests.
QUICK_COMPILATION = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    QUICK_COMPILATION = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)
# Workers, subprocesses and later runs share what has been compiled.
CACHE = Path(__file__).parents[1] / ".pytest_cache" / "compiled"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(CACHE))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Compiled code would fill a laptop's memory, and the 65,530 memory maps that Linux allows."""
    maps, pages = Path("/proc/self/maps"), Path("/proc/self/statm")
    large = pages.exists() and int(pages.read_text().split()[1]) * mmap.PAGESIZE > 1.3e9
    if large and maps.read_bytes().count(b"\n") > 8_000:
        jax.clear_caches()
        gc.collect()
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


@pytest.fixture(autouse=True)
def no_figures_left_open():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
