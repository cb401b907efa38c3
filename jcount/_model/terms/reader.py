"""From what a user writes for a rate, weight or time to a term."""

import copy
import graphlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._jax.context import is_tracer
from .expression import Expression
from .following import Following
from .function import Function
from .syntax import MAX_DEPTH, MAX_LENGTH, Node, names, parse, substituted
from .term import Captured, Number, Stack, Term, Timing

CAPTURED = "captured {}"  # what a term reads in place of a name, for a traced value


class Drive(ABC):
    """A waveform that knows its own breakpoints."""

    @abstractmethod
    def term(self, reader: "Reader") -> Term: ...


Numeric: TypeAlias = float | np.number | np.ndarray | Array
# What may be written for a rate, a weight or a time. A function takes `(t, params)`.
Quantity: TypeAlias = Numeric | str | Node | Drive | Callable[..., object] | Sequence["Quantity"]


class Reader:
    """Reads the quantities of one model, and collects the traced values among them."""

    def __init__(
        self, params: Mapping[str, Any], definitions: Mapping[str, str | Drive] = {}
    ) -> None:
        self.params, self.definitions = params, definitions
        self.drives = {name: x for name, x in definitions.items() if isinstance(x, Drive)}
        self._drive_terms: dict[str, Term | None] = {}
        self.shapes = {name: value.shape for name, value in params.items() if eqx.is_array(value)}
        self.captured: list[Array] = []
        self.functions: list[Function] = []
        self.columns: Mapping[str, np.ndarray] = {}
        self.shapes |= dict.fromkeys(self.drives, ())
        texts = {name: x for name, x in definitions.items() if isinstance(x, str)}
        self.defined = _resolve(texts, self.shapes)

    @property
    def numbers(self) -> dict[str, float]:
        """The parameters that are known numbers, and the time 0."""
        return {k: x for k, x in self.params.items() if isinstance(x, float)} | {"t": 0.0}

    def with_columns(self, columns: Mapping[str, np.ndarray]) -> "Reader":
        """A reader whose expressions may also read these fixed arrays."""
        reader = copy.copy(self)
        reader.columns = columns
        return reader

    def parse(self, text: str, others: Iterable[str] = ()) -> Node:
        """The tree of `text`, with each defined parameter written out."""
        tree = parse(text, dict.fromkeys([*self.shapes, *self.defined, *others]))
        return _substitute(tree, self.defined, text) if self.defined else tree

    def read(self, value: Quantity, what: str) -> Term:
        """A number, array, expression, function or drive; `what` names it in errors."""
        if isinstance(value, str | Node):
            tree = value if isinstance(value, Node) else self.parse(value, self.columns)
            return self._following(Expression(tree, self.shapes, self.columns), self.drives)
        if isinstance(value, Drive):
            return value.term(self)
        if isinstance(value, Array) and is_tracer(value):
            return self.capture(value)
        if callable(value):
            terms = {name: self.read(name, name) for name in self.definitions}
            moving = [name for name, term in terms.items() if term.timing]
            defined = {name: term for name, term in terms.items() if not term.timing}
            shapes = {name: terms[name].shape for name in moving}
            self.functions.append(Function(value, self.params, defined, shapes, self.capture))
            return self._following(self.functions[-1], moving)
        if isinstance(value, list | tuple) and any(
            isinstance(v, str) or is_tracer(v) for v in value
        ):
            return Stack([self.read(entry, what) for entry in value])
        return Number(real_array(value, what))

    def _following(self, term: Term, moving: Iterable[str]) -> Term:
        """`term`, which gets those of the `moving` parameters that it reads at each time."""
        protocols = {name: self.protocol(name) for name in moving if name in term.reads}
        return Following(term, protocols) if protocols else term

    def protocol(self, name: str) -> Term:
        """The term of a defined parameter."""
        if name not in self.drives:
            return self.read(name, name)
        if name not in self._drive_terms:
            self._drive_terms[name] = None
            self._drive_terms[name] = self.drives[name].term(self.with_columns({}))
        if (term := self._drive_terms[name]) is None:
            raise ValueError(f"The parameter {name!r} is defined from itself. Give it numbers.")
        return term

    def capture(self, value: Array) -> Captured:
        """The term for a traced value, which is kept once however often it is used."""
        index = next((i for i, x in enumerate(self.captured) if x is value), len(self.captured))
        self.captured[index:] = self.captured[index:] or [value]
        term = Captured(index, value.shape)
        term.reads = frozenset({CAPTURED.format(index)})
        return term

    def fixed(self, value: Quantity, what: str, ndim: int = 0) -> Term:
        """As `read`, for a number (or with `ndim=1` a list) that may not depend on time."""
        term = self.read(value, what)
        if term.timing != Timing.CONSTANT:
            raise ValueError(f"{what} is {value!r}, but it may not depend on t.")
        if len(term.shape) != ndim:
            wanted = "a list of numbers or expressions" if ndim else "one number or expression"
            raise ValueError(f"{what} has shape {term.shape}. Give {wanted}.")
        return term


def _depths(node: Node, depth: int = 0) -> Iterator[int]:
    """That of each leaf."""
    if not node.args:
        yield depth
    for child in node.args:
        yield from _depths(child, depth + 1)


def _resolve(definitions: Mapping[str, str], shapes: Iterable[str]) -> dict[str, Node]:
    """Each defined parameter as an expression of the others."""
    known, needs = dict.fromkeys([*shapes, *definitions]), {}
    trees: dict[str, Node] = {}
    for name, text in definitions.items():
        try:
            trees[name] = parse(text, known)
        except ValueError as error:
            raise ValueError(f"The parameter {name!r} is text, so an expression. {error}") from None
        needs[name] = names(trees[name]).intersection(definitions)
    try:
        for name in graphlib.TopologicalSorter(needs).static_order():
            trees[name] = _substitute(
                trees[name], {k: trees[k] for k in needs[name]}, definitions[name]
            )
    except graphlib.CycleError as error:
        raise ValueError(
            f"The parameters {' → '.join(error.args[1]):.200} are defined from each other. "
            "Give one of them a number."
        ) from None
    return trees


def _substitute(tree: Node, defined: Mapping[str, Node], text: str) -> Node:
    tree = substituted(tree, {Node("parameter", value=k): x for k, x in defined.items()})
    if any(i > MAX_LENGTH or depth > MAX_DEPTH for i, depth in enumerate(_depths(tree))):
        raise ValueError(
            f"With its defined parameters written out, {text!r:.80} is past the limit of "
            f"{MAX_LENGTH:,} terms or {MAX_DEPTH} levels. Write it as a Python function."
        )
    return tree


def real_array(value: object, what: str) -> np.ndarray:
    """A float64 copy of finite real numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{what} is {value!r:.80}. Give real numbers.")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} holds {array[~np.isfinite(array)][0]}. Give finite numbers.")
    return array.astype(np.float64)


def parameter(name: str, value: object) -> object:
    """A parameter as a model keeps it. NumPy holds the numbers, so that a model built before
    64-bit mode is switched on loses no digits."""
    if isinstance(value, float):
        return np.float64(value)
    if isinstance(value, Array) and is_tracer(value):
        return value if eqx.is_inexact_array(value) else value.astype(float)
    if isinstance(value, str) or value is None:
        raise ValueError(f"The parameter {name!r} is {value!r:.80}. Give a number.")
    is_numbers = isinstance(value, list | tuple) and all(map(np.isscalar, jax.tree.leaves(value)))
    if is_numbers or eqx.is_array_like(value):
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"The parameter {name!r} is {value!r:.80}. Give real numbers.")
        return array.astype(np.float64)[()]
    return jax.tree.map(lambda leaf: np.float64(leaf) if type(leaf) is float else leaf, value)
