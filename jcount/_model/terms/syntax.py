"""The expression language: text to a tree of plain tuples. Nothing is ever passed to `eval`."""

import ast
import itertools
import keyword
import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from ..names import unknown

MAX_LENGTH = 10_000
MAX_DEPTH = 150

# Each function with its least and greatest number of arguments.
FUNCTIONS = {
    **dict.fromkeys(["sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "abs"], (1, 1)),
    "min": (2, 16),
    "max": (2, 16),
    "where": (3, 3),
}
RESERVED = frozenset({"t", "pi", *FUNCTIONS})
# A parameter may have one of these names too: it is the function only where it is called.
FUNCTIONS |= dict.fromkeys("sinh cosh erf expm1 log1p log10 floor".split(), (1, 1))
# These are written out in terms of the others. Most are names from SBML, Catalyst or NumPy.
DEFINITIONS = {
    "fermi": ("x", "1/(1 + exp(x))"),
    "ln": ("x", "log(x)"),
    "log2": ("x", "log(x)/log(2)"),
    "minimum": ("a b", "min(a, b)"),
    "maximum": ("a b", "max(a, b)"),
    "piecewise": ("a test b", "where(test, a, b)"),
    "mm": ("x v K", "v*x/(K + x)"),
    "mmr": ("x v K", "v*K/(K + x)"),
    "hill": ("x v K n", "v*(x/K)**n/(1 + (x/K)**n)"),
    "hillr": ("x v K n", "v/(1 + (x/K)**n)"),
    **dict.fromkeys(["pow", "power"], ("x n", "x**n")),
    **dict.fromkeys(["ceil", "ceiling"], ("x", "0 - floor(-x)")),
    **dict.fromkeys(["if", "ifelse"], ("test a b", "where(test, a, b)")),
}
FUNCTIONS |= {name: (len(x.split()), len(x.split())) for name, (x, _) in DEFINITIONS.items()}
_SPELLINGS = {"^": "**", "−": "-", "&&": " and ", "||": " or "}
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Mod: "%",
    ast.And: "and",
    ast.Or: "or",
    ast.BitAnd: "and",
    ast.BitOr: "or",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}


class Node(NamedTuple):
    """An operator or function with its arguments, or a leaf: "number", "parameter" or "t"."""

    op: str
    args: tuple["Node", ...] = ()
    value: float | str = 0.0


def walk(node: Node) -> Iterator[Node]:
    """The node and all below it."""
    yield node
    for child in node.args:
        yield from walk(child)


def number(value: float) -> Node:
    return Node("number", value=value)


def names(node: Node) -> frozenset[str]:
    """The parameters and species that an expression reads, and "t"."""
    leaves = (leaf for leaf in walk(node) if leaf.op in ("t", "parameter"))
    return frozenset("t" if leaf.op == "t" else str(leaf.value) for leaf in leaves)


def is_constant(node: Node) -> bool:
    return all(inner.op != "t" for inner in walk(node))


def substituted(node: Node, changes: Mapping[Node, Node]) -> Node:
    """`node`, with each part that is a key of `changes` replaced by its value."""
    if node in changes:
        return changes[node]
    return node._replace(args=tuple(substituted(arg, changes) for arg in node.args))


def written(node: Node) -> str:
    """Text that `parse` reads as `node`."""
    if not node.args:
        text = "t" if node.op == "t" else str(node.value)
        return f"({text})" if text.startswith("-") else text
    parts = map(written, node.args)
    if node.op in FUNCTIONS:
        return f"{node.op}({', '.join(parts)})"
    return "(" + f" {node.op} ".join(parts) + ")"


def parse(text: str, parameters: Collection[str]) -> Node:
    """The tree of `text`, in which every name is `t`, `pi` or one of the `parameters`."""
    shown = repr(text if len(text) <= 80 else text[:77] + "...")
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"The expression {shown} has {len(text)} characters; the limit is {MAX_LENGTH}. "
            "Write it as a Python function."
        )
    if "#" in text:
        raise ValueError(f"The expression {shown} holds a '#'. Put comments outside it.")
    # Python's parser never sees a user's name, so `lambda` and `µ` are parameters like any other.
    names: list[str] = []

    def hide(match: re.Match[str]) -> str:
        if match[0] in ("and", "or"):
            return match[0]
        names.append(match[0])
        return f"_{len(names) - 1}"

    source = re.sub(r"(?<![\w.])(?:np|numpy|math)\.(?=\w+\(|pi\b)", "", text)
    for theirs, ours in _SPELLINGS.items():
        source = source.replace(theirs, ours)
    source = re.sub(r"(?<![\w.])[^\W\d]\w*", hide, " ".join(source.split()))
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        hint = " Use where(condition, a, b)." if any(map(keyword.iskeyword, names)) else ""
        raise ValueError(
            f"Cannot read the expression {shown}. Check its brackets (at most {MAX_DEPTH} deep), "
            f"and write each product with '*'.{hint}"
        ) from None
    return _Reader(shown, names, parameters).read(tree, 0)


class _Reader(NamedTuple):
    """Keeps the arithmetic in Python's tree, and refuses all else."""

    shown: str
    names: list[str]
    parameters: Collection[str]

    def read(self, tree: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise ValueError(
                f"The expression {self.shown} nests more than {MAX_DEPTH} operations. "
                "Write it as a Python function."
            )

        def each(*trees: ast.expr) -> tuple[Node, ...]:
            return tuple(self.read(child, depth + 1) for child in trees)

        match tree:
            case ast.Constant(value=int(x) | float(x)):
                return number(float(x) if x < 1e308 else math.inf)
            case ast.Name(id=tag) if tag[1:].isdecimal():
                return self.leaf(self.names[int(tag[1:])])
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return each(operand)[0]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                (inner,) = each(operand)
                if inner.op == "number":
                    return number(-float(inner.value))
                return Node("*", (number(-1.0), inner))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                sides = each(left, right)
                if isinstance(op, ast.BitAnd | ast.BitOr) and not all(map(_is_condition, sides)):
                    raise ValueError(
                        f"In {self.shown}, put brackets round each comparison beside '&' or '|'."
                    )
                return Node(_OPERATORS[type(op)], sides)
            case ast.BoolOp(op=logic, values=values):
                return Node(_OPERATORS[type(logic)], each(*values))
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(
                type(test) in _OPERATORS for test in ops
            ):
                sides = each(left, *rest)
                if any(map(_is_condition, sides[1:-1])):
                    raise ValueError(f"In {self.shown}, join the comparisons with 'and'.")
                tests = [Node(_OPERATORS[type(o)], sides[i : i + 2]) for i, o in enumerate(ops)]
                return tests[0] if len(tests) == 1 else Node("and", tuple(tests))
            case ast.Call(func=ast.Name(id=tag), args=args, keywords=[]) if tag[1:].isdecimal():
                return self.call(self.names[int(tag[1:])], each(*args))
        raise ValueError(
            f"The expression {self.shown} is not arithmetic. It may hold numbers with a decimal "
            f"point, t, pi, parameters, + - * / ** %, comparisons and {', '.join(FUNCTIONS)}."
        )

    def leaf(self, name: str) -> Node:
        if name == "t":
            return Node("t")
        if name == "pi":
            return number(math.pi)
        if name not in self.parameters:
            raise unknown("parameter", name, self.parameters, f"the expression {self.shown}")
        return Node("parameter", value=name)

    def call(self, name: str, args: tuple[Node, ...]) -> Node:
        if name not in FUNCTIONS:
            raise unknown("function", name, FUNCTIONS, f"the expression {self.shown}")
        least, most = FUNCTIONS[name]
        if not least <= len(args) <= most:
            wanted = least if least == most else f"{least} to {most}"
            raise ValueError(f"In {self.shown}, {name} takes {wanted} arguments, not {len(args)}.")
        if name not in DEFINITIONS:
            return Node(name, args)
        formal, text = DEFINITIONS[name]
        leaves = (Node("parameter", value=x) for x in formal.split())
        tree = substituted(parse(text, formal.split()), dict(zip(leaves, args, strict=True)))
        if any(itertools.islice(walk(tree), MAX_LENGTH, None)):  # an argument may stand twice
            raise ValueError(
                f"Written out, {self.shown} is past the limit of {MAX_LENGTH:,} terms."
            )
        return tree


def _is_condition(node: Node) -> bool:
    return node.op in ("<", "<=", ">", ">=", "==", "!=", "and", "or")
