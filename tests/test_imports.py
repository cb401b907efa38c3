"""The package imports what it needs, when it needs it."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jcount as jc
from jcount._cli import parser
from jcount._data.moments import rows
from jcount._data.readers import records


def imported_by(code):
    """The packages that are loaded once a new process has run `code`."""
    script = f"import atexit, sys; atexit.register(lambda: print(*sys.modules)); {code}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_type_checkers_see_the_names_that_programs_get():
    tree = ast.parse(Path(jc.__file__).read_text(encoding="utf-8"))
    block = next(node for node in tree.body if isinstance(node, ast.If))
    typed = {alias.asname: line.module for line in block.body for alias in line.names}
    assert typed == jc._HOMES | dict.fromkeys(jc._MODULES)
    assert all(hasattr(jc, name) and name in dir(jc) for name in jc.__all__)
    with pytest.raises(AttributeError, match="solver"):
        jc.solver  # noqa: B018


def test_importing_the_package_loads_no_jax():
    assert "jax" not in imported_by("import jcount; dir(jcount)")


def test_help_loads_no_jax_and_lists_what_there_is():
    assert "jax" not in imported_by("from jcount.cli import main; main(['fit', '--help'])")
    assert parser.EXAMPLES.split(", ") == jc.examples.__all__ and parser.RECORDS == records.KINDS
    assert set(parser.KINDS) >= set(rows.KINDS)


def test_a_first_import_inside_a_trace_leaves_no_tracer_behind():
    imported_by(
        "import jax, jcount; names = [*jcount.__all__]; "
        "load = lambda: [getattr(jcount, name) for name in names] and __import__('diffrax') and 0; "
        "assert not jax.make_jaxpr(load)().eqns"
    )


def test_a_first_import_inside_a_jit_does_not_make_it_trace_again():
    imported_by(
        "import jax, jcount; jcount.Model; seen = []; "
        "f = jax.jit(lambda x: seen.append(jcount.solve)); f(1.0); f(2.0); assert len(seen) == 1"
    )


def test_a_command_loads_no_slow_library_before_it_needs_one():
    assert not imported_by("import jcount._cli.commands") & {"diffrax", "scipy", "xarray", "pandas"}
