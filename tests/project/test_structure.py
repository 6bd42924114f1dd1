"""The shape of the package, as docs/architecture.md lays it out."""

import ast
import graphlib
from pathlib import Path

import pytest

import ttmjax as tj

PACKAGE = Path(tj.__file__).parent
FILES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
FOLDERS = sorted({path.parent for path in FILES})
LAYERS = ["_core", "_operational", "_dilated", "_workflows"]


def nodes(path):
    return ast.walk(ast.parse((PACKAGE / path).read_text("utf-8")))


def imported(path):
    """Each module of ours that the file imports, as its names from the top."""
    for node in nodes(path):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = (*path.parts[: -node.level], *filter(None, (node.module or "").split(".")))
            is_folder = PACKAGE.joinpath(*module).is_dir()
            yield from [(*module, alias.name) for alias in node.names] if is_folder else [module]
        elif isinstance(node, ast.ImportFrom | ast.Import):
            assert "ttmjax" not in ast.unparse(node) or path.name == "__main__.py", path


IMPORTS = {path.with_suffix("").parts: list(imported(path)) for path in FILES}


def cycle_in(folder, imports):
    """A cycle among the files and folders that `folder` holds, or None."""
    depth, graph = len(folder), {}
    for module, targets in imports.items():
        if module[:depth] == folder:
            siblings = {target[depth] for target in targets if target[:depth] == folder}
            graph.setdefault(module[depth], set()).update(siblings - {module[depth]})
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_each_room_says_what_it_is_for():
    assert [f for f in FOLDERS if not ast.get_docstring(next(nodes(f / "__init__.py")))] == []


@pytest.mark.parametrize("folder", FOLDERS, ids=str)
def test_imports_run_one_way(folder):
    assert cycle_in(folder.parts, IMPORTS) is None


def test_a_cycle_between_rooms_is_found():
    back = {("_dilated", "evolution", "new"): [("_dilated", "projection", "replay")]}
    assert {"evolution", "projection"} <= set(cycle_in(("_dilated",), IMPORTS | back))


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below_it(layer):
    used = {target[0] for module in IMPORTS if module[0] == layer for target in IMPORTS[module]}
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_only_the_checks_choose_between_numpy_and_jax():
    def chooses(node):
        if isinstance(node, ast.alias):
            return node.name == "namespace"
        return isinstance(node, ast.Name) and node.id == "xp"

    others = [path for path in FILES if "checks" not in path.as_posix()]
    assert [path for path in others if any(map(chooses, nodes(path)))] == []


def test_few_places_read_a_models_baths():
    def reads(node):
        return isinstance(node, ast.Attribute) and ast.unparse(node).endswith("model.baths")

    # The checks on input, the file format, plots, the choice, and the treatments of baths.
    allowed = ("checks", "_dilated/model/", "_io/", "plot", "/convergence/", "_dilated/baths/")
    others = [path for path in FILES if not any(part in path.as_posix() for part in allowed)]
    assert [path for path in others if any(map(reads, nodes(path)))] == []
