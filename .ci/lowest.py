"""Print each requirement of the package, and of the extras named, pinned to its lower bound."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [line for name in sys.argv[1:] for line in project["optional-dependencies"][name]]
for requirement in project["dependencies"] + extras:
    name, lowest = requirement.split(",")[0].split(">=")
    print(f"{name}=={lowest}")
