"""Imports point downwards: between layers, between the rooms of a layer, and between files."""

import ast
import graphlib
from pathlib import Path

import jcount

ROOT = Path(jcount.__file__).parent
# From the bottom up. Names on one line may not import each other.
LAYERS = {
    (): """
        _digest _display _extras _files _module _text _version _warn
        _jaxprs
        _model
        _engine examples
        _data _plain
        _statistics
        _likelihood
        _sweep _fit
        _plot
        plot
        _cli
        cli
        __init__ __main__""",
    ("_engine",): """
        cache cpu interrupt memory options problem report
        dispatch errors gpu loops
        lanes
        equation
        linalg
        steppers
        integrate
        jobs
        transforms
        programs
        launch""",
    ("_model",): """
        jumps names
        terms
        species
        structure
        levels quantum
        formats
        model
        checks count_resolved entropy form gauge marked state_function
        detector""",
}
MODULES = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}


def imports(module):
    """All of them, also those inside functions or only for type checking."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            yield from ((*base, a.name) if (*base, a.name) in MODULES else base for a in node.names)


IMPORTS = {module: set(imports(module)) for module in MODULES}


def test_imports_point_downwards():
    for package, text in LAYERS.items():
        height = {name: i for i, line in enumerate(text.splitlines()) for name in line.split()}
        depth = len(package)
        for module, targets in IMPORTS.items():
            for target in targets:
                if module[:depth] == target[:depth] == package and module[depth] != target[depth]:
                    assert height[target[depth]] < height[module[depth]], (module, target)


def test_no_files_import_each_other():
    order = list(graphlib.TopologicalSorter(IMPORTS).static_order())
    assert set(order) == set(MODULES)


def test_the_model_and_the_plain_route_use_no_internals_of_jax():
    for module, path in MODULES.items():
        if module[0] in ("_model", "_plain"):
            text = path.read_text(encoding="utf-8")
            assert "jax.interpreters" not in text and "jax.extend" not in text, module
            assert not any("cpu" in target for target in IMPORTS[module]), module
