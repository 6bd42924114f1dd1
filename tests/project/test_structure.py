"""Which part of the package may import which, as docs/architecture.md lays it out."""

import ast
from pathlib import Path

import pytest

import ttmjax as tj

PACKAGE = Path(tj.__file__).parent
FILES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
LAYERS = ["_core", "_operational", "_dilated", "_workflows"]
# Each room, with the other rooms of its own layer that it may import.
ROOMS = {
    "_core/checks": "",
    "_operational/maps": "",
    "_operational/tensors": "maps propagation fitting",
    "_operational/propagation": "maps tensors",
    "_operational/fitting": "maps tensors",
    "_operational/kernels": "maps tensors propagation",
    "_dilated/drives": "lindblad evolution",
    "_dilated/baths": "drives",
    "_dilated/lindblad": "drives baths evolution",
    "_dilated/hierarchy": "drives baths lindblad evolution",
    "_dilated/evolution": "drives lindblad hierarchy references projection",
    "_dilated/projection": "evolution",
    "_dilated/references": "drives lindblad hierarchy evolution projection",
    "_dilated/kernels": "drives baths lindblad evolution references",
    "_workflows/baths": "solve",
    "_workflows/solve": "baths",
    "_workflows/equilibrium": "solve baths",
    "_workflows/optimize": "solve equilibrium",
    "_workflows/sweep": "",
    "_io/readers": "",
}


def nodes(path):
    return ast.walk(ast.parse((PACKAGE / path).read_text("utf-8")))


def imported(path):
    """The folders, from the top, of each module of ours that the file imports."""
    for node in nodes(path):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = [*path.parts[: -node.level], *filter(None, (node.module or "").split("."))]
            yield module if PACKAGE.joinpath(*module).is_dir() else module[:-1]
        elif isinstance(node, ast.ImportFrom | ast.Import):
            assert "ttmjax" not in ast.unparse(node), path


def test_each_room_is_known_and_says_what_it_is_for():
    for room in {path.parent for path in FILES if len(path.parts) > 2}:
        assert room.as_posix() in ROOMS
        assert ast.get_docstring(next(nodes(room / "__init__.py")))


@pytest.mark.parametrize("layer", LAYERS)
def test_layers_import_one_way(layer):
    allowed = [[name] for name in LAYERS[: LAYERS.index(layer) + 1]]
    for path in (path for path in FILES if path.parts[0] == layer):
        assert [folders for folders in imported(path) if folders[:1] not in allowed] == [], path


def test_rooms_import_only_their_neighbours():
    for path in (path for path in FILES if len(path.parts) > 2):
        layer, room = path.parts[:2]
        used = {folders[1] for folders in imported(path) if folders[:1] == [layer] != folders}
        assert used <= {room, *ROOMS[f"{layer}/{room}"].split()}, path


def test_only_the_checks_choose_between_numpy_and_jax():
    def chooses(node):
        if isinstance(node, ast.alias):
            return node.name == "namespace"
        return isinstance(node, ast.Name) and node.id == "xp"

    others = [path for path in FILES if "checks" not in (path.stem, path.parent.name)]
    assert [path for path in others if any(map(chooses, nodes(path)))] == []
