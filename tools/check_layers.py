"""Checks that each layer of the code, in Python and in C++, uses only itself and the layers before it."""

import ast
import graphlib
import posixpath
import re
import sys
from collections.abc import Iterator
from pathlib import Path

CPP_LAYERS = re.compile(r"set\(layers (.+)\)")
PYTHON = ["base", "_data", "_files", "_dask", "the API", "the front ends"]
BASE = {"_core", "_errors", "_progress", "typing"}
FRONT_ENDS = {"sklearn", "plot", "compat", "_cli", "__main__"}
# The private packages that a front end may use, by the start of its name.
EXCEPTIONS = {"psidx.__main__": "_cli"}
FOREIGN_ATTRIBUTES = {"_fieldnames"}  # SciPy's


def check_cpp(source: Path) -> Iterator[str]:
    layers = CPP_LAYERS.findall((source / "CMakeLists.txt").read_text("utf-8"))[0].split()
    for path in sorted(source.rglob("*.[ch]pp")):
        name = path.relative_to(source)
        folder = name.parts[0]
        if folder not in layers:
            yield f"cpp/src/{name}: is in none of the folders {', '.join(layers)}"
            continue
        allowed = ["psidx", *layers[: layers.index(folder) + 1]]
        for header in re.findall(r'^\s*#\s*include\s*"(.+?)"', path.read_text("utf-8"), re.MULTILINE):
            beside = (path.parent / header).exists()
            target = posixpath.normpath(f"{name.parent.as_posix()}/{header}" if beside else header)
            if target.split("/")[0] not in allowed:
                yield f"cpp/src/{name}: includes {header}, which is not in {folder} or a folder before it"


def check_python(package: Path) -> Iterator[str]:
    paths = sorted([*package.rglob("*.py"), *package.rglob("*.pyi")])
    names = (".".join(path.relative_to(package.parent).with_suffix("").parts) for path in paths)
    modules = {name.removesuffix(".__init__"): path for name, path in zip(names, paths, strict=True)}
    graph: dict[str, set[str]] = {module: set() for module in modules}
    for module, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):  # so imports in functions count too
            faults = list(_attribute_faults(module, node))
            for name in _imported(node):
                target = name if name in modules else name.rpartition(".")[0]
                faults += _import_faults(module, target, name)
                graph[module].add(target)
            for fault in faults:
                yield f"python/{path.relative_to(package.parent)}:{getattr(node, 'lineno', 1)}: {fault}"
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield f"python/psidx: import cycle: {' -> '.join(reversed(error.args[1]))}"


def _imported(node: ast.AST) -> list[str]:
    """The full names of what a statement imports from psidx. Ruff refuses relative imports."""
    if not isinstance(node, ast.Import | ast.ImportFrom):
        return []
    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
    return [name for alias in node.names if (name := prefix + alias.name).split(".")[0] == "psidx"]


def _part(name: str) -> str:
    """The module or package right under psidx that holds this name."""
    return name.partition(".")[2].partition(".")[0]


def _layer(module: str) -> str:
    part = _part(module)
    if part in PYTHON:
        return part
    return "base" if part in BASE else "the front ends" if part in FRONT_ENDS else "the API"


def _is_private(name: str) -> bool:
    return name.startswith("_") and not name.endswith("__")


def _import_faults(module: str, target: str, name: str) -> Iterator[str]:
    if PYTHON.index(_layer(target)) > PYTHON.index(_layer(module)):
        yield f"imports {name}, but {_layer(module)} may not use {_layer(target)}"
    if _part(module) in FRONT_ENDS and any(map(_is_private, name.split("."))):
        allowed = [_part(module), *(part for start, part in EXCEPTIONS.items() if module.startswith(start))]
        if _part(name) not in allowed:
            yield f"imports {name}, which is not public"


def _attribute_faults(module: str, node: ast.AST) -> Iterator[str]:
    if _part(module) in FRONT_ENDS and isinstance(node, ast.Attribute) and _is_private(node.attr):
        own = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
        if not own and node.attr not in FOREIGN_ATTRIBUTES:
            yield f"uses {ast.unparse(node)}, which is not public"


if __name__ == "__main__":
    root = Path(__file__).resolve().parents[1]
    found = [*check_python(root / "python" / "psidx"), *check_cpp(root / "cpp" / "src")]
    sys.exit("\n".join(found) or 0)
