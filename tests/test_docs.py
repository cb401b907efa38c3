"""Every example in the README, the manual and the docstrings."""

import ast
import decimal
import doctest
import importlib
import inspect
import pkgutil
import re
import shlex
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jcount as jc
from jcount import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK = ("README.md", "statistics.md")
MODULES = [m.name for m in pkgutil.walk_packages(jc.__path__, "jcount.") if "main" not in m.name]
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
LINK = r"\]\((?!http)([^)#]*)#?([^)]*)\)"
EXAMPLES = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(importlib.import_module(name))
    if test.examples
]


@pytest.mark.slow
@pytest.mark.parametrize("test", EXAMPLES, ids=lambda test: test.name.split(".", 2)[-1])
def test_docstring(test):
    test.globs = {"jc": jc, "np": np, "jax": jax}
    assert doctest.DocTestRunner().run(test).failed == 0


def run(block, names):
    """An expression followed by a comment of numbers must give them, to the digits shown."""
    lines = block.encode().splitlines()
    for node in ast.parse(block).body:
        comment = lines[node.end_lineno - 1][node.end_col_offset :].decode()
        shown = re.fullmatch(rf"\s*# ([\[(]*{NUMBER}([\[\](), ]+{NUMBER})*[\])]*)(: .*)?", comment)
        if not shown:
            exec(compile(ast.Module([node], []), "<manual>", "exec"), names)
            continue
        assert isinstance(node, ast.Expr), f"Only an expression has a value to show:{comment}"
        value = eval(ast.unparse(node), names | {"print": lambda *values: values})
        found = np.concatenate([np.ravel(part) for part in jax.tree.leaves(value)])
        for x, text in zip(found, re.findall(NUMBER, shown[1]), strict=True):
            last_digit = 10.0 ** decimal.Decimal(text).as_tuple().exponent
            assert abs(x - float(text)) <= 0.51 * last_digit, (ast.unparse(node), found)


def test_a_wrong_number_in_the_manual_is_noticed():
    run("x = 1 / 3\nx, [2 * x]  # 0.33, 6.7e-1: thirds\nx  # 1 in 3\n", {})
    for wrong in ("1 / 3  # 0.334", "print(1, 2)  # 1, 3", "x = 1  # 1"):
        with pytest.raises(AssertionError):
            run(wrong, {})


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.name not in QUICK)) for p in PAGES],
)
def test_page(page, in_tmp_path):
    """A block that begins with `# NAME.toml` or `# NAME.csv` is saved under that name."""
    text, names = page.read_text(encoding="utf-8"), {"jc": jc, "np": np, "jax": jax}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if file := re.match(r"# (\w+\.(?:toml|csv))\n", block):
            Path(file[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            run(block, names)
        for command in re.findall(r"(?:^|&& )jcount (.*)", block * (language == "sh"), re.M):
            assert cli.main(shlex.split(command)) == 0
    plt.close("all")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for name, anchor in re.findall(LINK, page.read_text(encoding="utf-8")):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, name, anchor))
    assert not broken


def test_the_interface_page_lists_every_public_name():
    text = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    for name in {*jc.__all__, *jc.plot.__all__, *jc.examples.__all__} - {"__version__"}:
        assert re.search(rf"`(\w+\.)?{name}\b", text), name
    assert all(inspect.getdoc(getattr(jc, name)) for name in jc.__all__)
