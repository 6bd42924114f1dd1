"""What is public stays for ever: `public_surface.txt` may gain lines and keywords only."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import ttmjax as tj

# Users get these from functions, so their constructors are no part of the surface.
RESULTS = """FinalState MultiTime Spectrum2D
Bands Correlation Diagnosis EnvironmentReference Equilibrium FitReport Kernel
MasterEquation OptimizedReference Physicality PreparedState Spectrum Superchannel Tomography
EffectiveGenerator TimeLocal"""
INTERNAL = (
    r"\.(beginning|shares_baths)|FinalState.(size|ends|elapsed|bath_numbers|origin)|"
    r"\.(stops|landmarks|natural_period|traced|on_host|evolution|rows|rounding|terms"
    r"|channels|positive_side|is_driven|background|found_again|placed|sampling|_)"
    r"|(Equilibrium|PreparedState).(hierarchy|size|source|operation|gain|normalized)"
    r"|Model.jumps"
)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return str(inspect.Signature(plain))


def describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif value is tj.Status:
        yield from (f"Status.{code.name} = {code.value}" for code in value)
    elif dataclasses.is_dataclass(value):
        if name in tj.__all__ and name not in RESULTS.split():
            yield name + signature(value.__init__)
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
        for member, item in vars(value).items():
            if isinstance(item, property) and member[0] != "_":
                yield f"{name}.{member}"
            elif inspect.isroutine(item) and member[0] != "_":
                yield f"{name}.{member}{signature(getattr(value, member))}"
    elif isinstance(value, float):
        yield name
    elif hasattr(value, "_fields"):
        yield from (f"{name}.{field}" for field in value._fields)
    else:
        yield name + ("" if inspect.isclass(value) else signature(value))


def surface():
    lines = (line for name in sorted(tj.__all__) for line in describe(name, getattr(tj, name)))
    return [line for line in lines if not re.search(INTERNAL, line)]


def test_every_warning_goes_through_one_function():
    files = Path(tj.__file__).parent.rglob("*.py")
    assert [f.name for f in files if "warnings.warn(" in f.read_text("utf-8")] == ["errors.py"]


def test_names_and_signatures_are_pinned():
    assert surface() == (Path(__file__).parent / "public_surface.txt").read_text().splitlines()


def test_nothing_is_exported_by_accident_and_all_is_documented():
    assert sorted(name for name in vars(tj) if name[0] != "_") == sorted(tj.__all__)
    manual = (Path(__file__).parents[2] / "docs" / "api.md").read_text("utf-8")
    assert [name for name in tj.__all__ if f"`{name}" not in manual] == []


def test_optional_packages_are_neither_imported_nor_needed():
    code = """
import sys
import ttmjax as tj
assert not {"matplotlib", "qutip", "dynamiqs", "qiskit", "h5py", "optax"} & set(sys.modules)
assert not sys.modules["jax"].config.jax_enable_x64
sys.modules["matplotlib"] = None
tj.plot.error_against_memory([1], [0.1])
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install matplotlib" in result.stderr.splitlines()[-1]


if __name__ == "__main__":  # which pins the surface anew, once it has gained
    (Path(__file__).parent / "public_surface.txt").write_text("\n".join(surface()) + "\n")
