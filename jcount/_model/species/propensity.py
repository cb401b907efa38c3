"""Expressions in the species: where they vanish, and how few functions of time they need."""

import functools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..terms.arithmetic import COMPARISONS, whole_power
from ..terms.drives import Multiplied
from ..terms.reader import Drive, Quantity, Reader
from ..terms.syntax import Node, names, number
from ..terms.term import Term

Columns = Mapping[str, np.ndarray]  # by name, one number for each state or jump
Evaluated = np.ndarray | np.float64
ROUNDING = 4 * np.finfo(float).eps  # of a difference, such as 0.3 − 0.1 × 3, that stands for 0
MAX_TERMS = 32  # into which a sum is multiplied out
_UFUNCS: dict[str, Callable[..., np.ndarray]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
    **{"and": np.logical_and, "or": np.logical_or, **COMPARISONS},
    **{"%": np.mod, "min": np.minimum, "max": np.maximum},
}


@dataclass(frozen=True, eq=False)
class ByState(Drive):
    """A `value` that reads the `columns` like parameters. Member j of a family has `rows[j]`."""

    value: Quantity
    columns: Columns
    rows: np.ndarray

    @classmethod
    def of(cls, value: Quantity, columns: Columns) -> Quantity:
        """From columns with a row for each jump. Rows that are equal are kept once."""
        if not columns:
            return value
        rows = np.zeros((), np.int64)
        for column in columns.values():
            distinct, inverse = np.unique(column, return_inverse=True)
            pairs = rows * distinct.size + inverse
            _, first, rows = np.unique(pairs, return_index=True, return_inverse=True)
        kept = {name: column[first].astype(float) for name, column in columns.items()}
        return cls(value, kept, rows.astype(np.int32))

    def distinct(self, reader: Reader) -> Term:
        """The value in each row."""
        return reader.with_columns(self.columns).read(self.value, "A reaction's rate or count")

    def term(self, reader: Reader) -> Term:
        columns = {name: column[self.rows] for name, column in self.columns.items()}
        return ByState(self.value, columns, self.rows).distinct(reader)


def factors(*values: Quantity) -> Iterator[Quantity]:
    """The values, with each product of two drives taken apart."""
    for value in values:
        yield from factors(value.left, value.right) if isinstance(value, Multiplied) else [value]


def evaluate(node: Node, known: Mapping[str, np.ndarray | float]) -> Evaluated:
    """The value in NumPy. It is NaN where it depends on a name that is not `known`."""
    if node.op == "number":
        return np.float64(node.value)
    if not node.args:
        return np.asarray(known.get("t" if node.op == "t" else str(node.value), np.nan), float)
    args = [evaluate(arg, known) for arg in node.args]
    if node.op == "where":
        test, a, b = args
        return np.where(np.isnan(test) & (a != b), np.nan, np.where(test != 0, a, b))
    with np.errstate(all="ignore"):
        if node.op not in _UFUNCS:
            return _function(node.op)(*args)
        return functools.reduce(functools.partial(_combine, node.op), args)


def _function(name: str) -> Callable[..., np.ndarray]:
    return np.vectorize(math.erf, [float]) if name == "erf" else getattr(np, name)


def _combine(op: str, a: Evaluated, b: Evaluated) -> Evaluated:
    value, unsure = _UFUNCS[op](a, b), np.isnan(a) | np.isnan(b)
    if op in ("+", "-"):
        return np.where(abs(value) < ROUNDING * np.abs(a), 0.0, value)
    if not unsure.any():
        return value.astype(float, copy=False)
    if op in ("*", "and"):
        return np.where(unsure, np.where((a == 0) | (b == 0), 0.0, np.nan), value)
    if op == "/":
        return np.where(unsure, np.where(a == 0, 0.0, np.where(b == 0, np.inf, np.nan)), value)
    return np.where(unsure, np.nan, value)


def factorize(tree: Node, species: Collection[str], ops: str = "*/") -> tuple[Node, Node]:
    """The factors of `tree` that read the species alone, and the others. With `ops="+-"`, the
    same for the terms of a sum."""

    def operands(node: Node, inverse: bool) -> Iterator[tuple[Node, bool]]:
        if node.op in tuple(ops) and not names(node) <= set(species):
            yield from operands(node.args[0], inverse)
            yield from operands(node.args[1], inverse != (node.op == ops[1]))
        else:
            yield node, inverse

    neutral = number(float(ops == "*/"))
    found = [neutral, neutral]
    for node, inverse in operands(tree, False):
        side = not names(node) <= set(species)
        first = found[side] is neutral and not inverse
        found[side] = node if first else Node(ops[inverse], (found[side], node))
    return found[0], found[1]


def by_state(tree: Node, numbers: Columns, sign: np.ndarray | None = None) -> Quantity:
    """`tree` × `sign` for the jumps whose species have these `numbers`. Each part that reads the
    species alone becomes a column, since it often takes far fewer values than they do."""
    columns: dict[str, np.ndarray] = {}

    def column(values: Evaluated) -> Node:
        name = f"column {len(columns)}"  # no parameter in an expression has a space in its name
        columns[name] = np.asarray(values)
        return Node("parameter", value=name)

    def lift(node: Node, gathered: bool = False) -> Node:
        read = names(node)
        if not read & numbers.keys():
            return node
        if read <= numbers.keys():
            return column(evaluate(node, numbers))
        if node.op == "sqrt" or node.op == "**" and not whole_power(node):
            own, rest = factorize(node.args[0], numbers)
            if names(own) and names(rest) and (zero := (base := evaluate(own, numbers)) == 0).any():
                # At n = 0 the derivative of a Hill function's (n/K)**h would be 0 × ∞.
                bases = Node("number"), Node("*", (column(base + zero), lift(rest)))
                powers = (Node(node.op, (x, *map(lift, node.args[1:]))) for x in bases)
                return Node("where", (column(zero), *powers))
        ops = next((ops for ops in ("+-", "*/") if node.op in tuple(ops)), None)
        if ops and not gathered:
            own, rest = factorize(node, numbers, ops)
            if names(own):
                return Node(ops[0], (lift(own), lift(rest, True)))
        return node._replace(args=tuple(map(lift, node.args)))

    lifted = lift(tree)
    return ByState.of(lifted if sign is None else Node("*", (column(sign), lifted)), columns)


def summands(
    tree: Node, species: Collection[str], known: Mapping[str, np.ndarray | float]
) -> list[Node]:
    """`tree` multiplied out, as far as the terms of each sum are never negative."""
    read = names(tree)
    if tree.op not in ("+", "*", "/") or read <= set(species) or read.isdisjoint(species):
        return [tree]
    left, right = (summands(side, species, known) for side in tree.args)
    if tree.op == "+":
        signed = "t" in read or not all((evaluate(side, known) >= 0).all() for side in tree.args)
        found = [tree] if signed else left + right
    else:
        right = right if tree.op == "*" else [tree.args[1]]
        found = [Node(tree.op, (a, b)) for a in left for b in right]
    return found if len(found) <= MAX_TERMS else [tree]
