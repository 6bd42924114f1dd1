"""Runs the code in the docstrings, the manual and the examples."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ttmjax as tj

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(tj.__path__, "ttmjax.")]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def has_examples(name):
    path = (ROOT / name.replace(".", "/")).with_suffix(".py")
    return path.exists() and ">>>" in path.read_text("utf-8")


@pytest.mark.parametrize("name", list(filter(has_examples, MODULES)))
def test_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"tj": tj, "np": np, "jax": jax, "jnp": jnp}
    result = doctest.testmod(importlib.import_module(name), globs=names)
    assert result.attempted > 0 and result.failed == 0


@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_manual(page, tmp_path, monkeypatch):
    """A page's blocks run in order and share their names; they carry their own assertions."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, page.name, "exec"), names)


def examples():
    longest = [
        "anderson_current",
        "dimer_2d_spectra",
        "electron_transfer",
        "fmo",
        "indistinguishability",
    ]
    for script in sorted((ROOT / "examples").glob("*.py")):
        marks = [pytest.mark.exhaustive] * (script.stem in longest)
        yield pytest.param(script, id=script.name, marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize("script", list(examples()))
def test_example(script, tmp_path):
    result = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.strip()
