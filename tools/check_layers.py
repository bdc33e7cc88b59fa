"""Checks that each layer of the code, in Python and in C++, uses only itself and the layers before it."""

import ast
import graphlib
import posixpath
import re
import sys
from collections.abc import Iterator
from pathlib import Path

CPP_LAYERS = re.compile(r"set\(layers (.+)\)")
# What is right under psidx, by layer. Anything else is a front end, which comes last.
PYTHON = [
    {"_core", "_base", "typing"},
    {"_data", "checks"},
    {"_files", "files"},
    {"_dask"},
    {"_model", "_stream"},
    {"_learn", "steps"},
    {"_pickles"},
    {""},  # the package itself, which gathers the public names
]
MUTUAL = ("psidx._stream", "psidx._model")  # a model and its stream each give the other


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
        for line, name in _imports(ast.parse(path.read_text("utf-8"))):
            target = name if name in modules else name.rpartition(".")[0]
            if _layer(target) > _layer(module):
                yield f"python/{path.relative_to(package.parent)}:{line}: imports {name}, from a later layer"
            elif (module, target) != MUTUAL:
                graph[module].add(target)
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield f"python/psidx: import cycle: {' -> '.join(reversed(error.args[1]))}"


def _imports(node: ast.AST) -> Iterator[tuple[int, str]]:
    """The line and full name of each import from psidx that can run. Ruff refuses relative imports."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        names = (prefix + alias.name for alias in node.names)
        yield from ((node.lineno, name) for name in names if name.split(".")[0] == "psidx")
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from _imports(child)


def _layer(module: str) -> int:
    part = module.partition(".")[2].partition(".")[0]
    return next((k for k, parts in enumerate(PYTHON) if part in parts), len(PYTHON))


if __name__ == "__main__":
    root = Path(__file__).resolve().parents[1]
    found = [*check_python(root / "python" / "psidx"), *check_cpp(root / "cpp" / "src")]
    sys.exit("\n".join(found) or 0)
