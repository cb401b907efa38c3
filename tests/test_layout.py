"""Imports point downwards, the engine has one door, and JAX's internals have one folder."""

import ast
import graphlib
import re
from pathlib import Path

import jcount

ROOT = Path(jcount.__file__).parent
# From the bottom up. Names on one line may not import each other.
LAYERS = {
    (): """
        _arrays _digest _display _extras _files _interrupt _memory _module _text _version _warn
        _jax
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
    ("_jax",): """
        context jaxprs settings version
        closures meshes simplify
        primitives
        control tuning walker
        marks product""",
    ("_engine",): """
        cache cpu problem report
        effort loops
        dispatch errors
        lanes
        equation
        linalg
        steppers
        integrate
        jobs
        transforms
        programs
        settling
        __init__""",
    ("_engine", "settling"): """
        gauge search
        launch observed
        attempt guards
        settle""",
    ("_model",): """
        names
        terms
        jumps
        species
        structure
        levels quantum
        formats
        model
        checks entropy form state_function variants
        detector work""",
}
MODULES = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}
TEXTS = {module: path.read_text(encoding="utf-8") for module, path in MODULES.items()}


def imports(module):
    """All of them, also those inside functions or only for type checking."""
    for node in ast.walk(ast.parse(TEXTS[module])):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for name in node.names:
                inner = (*base, name.name)
                options = inner, (*inner, "__init__"), base, (*base, "__init__")
                yield next(option for option in options if option in MODULES)


IMPORTS = {module: set(imports(module)) for module in MODULES}


def holding(pattern):
    return {"/".join(module) for module, text in TEXTS.items() if re.search(pattern, text)}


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


def test_the_engine_is_imported_through_its_init_alone():
    for module, targets in IMPORTS.items():
        if module[0] not in ("_engine", "__init__"):
            assert {t for t in targets if t[0] == "_engine"} <= {("_engine", "__init__")}, module


def test_only_the_engine_defines_jobs():
    found = holding(r"\nclass \w+\([^)]*\b(Job|Evolve|Limit)\b")
    assert found and all(name.startswith("_engine/jobs/") for name in found), found


def test_the_internals_of_jax_lie_in_one_folder():
    internals = (
        r"jax\.(core|extend|interpreters|_src)\b|equinox\.internal|\.(eqns|invars|outvars)\b"
    )
    found = holding(internals)
    assert found and all(name.startswith("_jax/") for name in found), found
    assert holding(r"__version_info__|JCOUNT_FUSE") == {"_jax/version"}


def test_the_model_and_the_plain_route_are_not_tuned():
    for module, targets in IMPORTS.items():
        if module[0] in ("_model", "_plain"):
            assert not any("tuning" in target for target in targets), module


def test_the_kind_of_basis_chooses_the_algorithms_in_one_place():
    """The plain route has algorithms of its own."""
    assert holding(r"\.signed\b") == {"_engine/dispatch", "_plain/method", "_plain/route"}


def test_the_tests_have_a_folder_for_each_package():
    packages = {path.name.lstrip("_") for path in ROOT.iterdir() if (path / "__init__.py").exists()}
    folders = [path.name for path in Path(__file__).parent.iterdir() if path.is_dir()]
    assert not {name for name in packages if not any(name in folder for folder in folders)}
