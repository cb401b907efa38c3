"""Expressions that hold an imaginary number, such as exp(1j*w*t), as two real ones."""

import functools
import re

from ..terms.arithmetic import whole_power
from ..terms.reader import Reader
from ..terms.syntax import MAX_LENGTH, Node, names, number, parse, walk, written

IMAGINARY = re.compile(r"(?<![\w.])((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)[jJ]\b")
UNIT = "imaginary_unit"
ZERO, ONE = number(0.0), number(1.0)

Pair = tuple[Node, Node]


def real_and_imaginary(text: str, reader: Reader) -> tuple[str, str]:
    known = [*reader.shapes, *reader.defined, UNIT]
    real, imaginary = _parts(parse(IMAGINARY.sub(rf"(\1*{UNIT})", text), known), text)
    return written(real), written(imaginary)


def _node(op: str, a: Node, b: Node) -> Node:
    """Without the terms that are plainly 0."""
    if op in "*/" and ZERO in (a, b):
        return ZERO
    if b == ZERO or (op in "*/" and b == ONE):
        return a
    return b if (op, a) in (("+", ZERO), ("*", ONE)) else Node(op, (a, b))


def _product(x: Pair, y: Pair) -> Pair:
    (a, b), (c, d) = x, y
    return _node("-", _node("*", a, c), _node("*", b, d)), _node(
        "+", _node("*", a, d), _node("*", b, c)
    )


def _quotient(x: Pair, y: Pair) -> Pair:
    (a, b), size = (
        (x, y[0]) if y[1] == ZERO else (_product(x, (y[0], _node("-", ZERO, y[1]))), _squared(y))
    )
    return _node("/", a, size), _node("/", b, size)


def _squared(x: Pair) -> Node:
    """The square of the modulus."""
    return _node("+", _node("*", x[0], x[0]), _node("*", x[1], x[1]))


def _parts(node: Node, text: str) -> Pair:
    if UNIT not in names(node):
        return node, ZERO
    if not node.args:
        return ZERO, ONE
    x, *rest = (_parts(arg, text) for arg in node.args)
    if any(
        i > MAX_LENGTH
        for part in x
        for i, _ in zip(range(MAX_LENGTH + 2), walk(part), strict=False)
    ):
        raise ValueError(f"Written out, {text!r:.80} is past the limit of {MAX_LENGTH:,} terms.")
    if node.op in ("+", "-"):
        return _node(node.op, x[0], rest[0][0]), _node(node.op, x[1], rest[0][1])
    if node.op in ("*", "/"):
        return (_product if node.op == "*" else _quotient)(x, rest[0])
    if whole_power(node, range(1, 5)):
        return functools.reduce(_product, [x] * int(node.args[1].value))
    if node.op == "exp":
        size = ONE if x[0] == ZERO else Node("exp", x[:1])
        return _node("*", size, Node("cos", x[1:])), _node("*", size, Node("sin", x[1:]))
    if node.op == "abs":
        return Node("sqrt", (_squared(x),)), ZERO
    if node.op == "where" and x[1] == ZERO:
        a, b = (Node("where", (x[0], *cases)) for cases in zip(*rest, strict=True))
        return a, b
    raise ValueError(
        f"In {text!r:.80}, {node.op} has a complex argument. Text allows that in + - * /, the "
        "powers 1 to 4, exp, abs and where. Write anything else as a Python function."
    )
