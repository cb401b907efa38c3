"""From text such as cdag*c or 0:1+1:0 to an operator of a quantum model."""

import cmath
import contextlib
import functools
import operator
import re

from .._model.jumps import counts_of
from .._model.model import Model
from .._model.quantum.operators import Sparse
from .._model.quantum.scheme import QuantumScheme
from .parser import OPERATORS

NAMED = re.compile(r"([ch])(\d{0,9})(dag|†)?")
LEVELS = re.compile(r"(\d{1,9}):(\d{1,9})")
BEFORE_SIGN = re.compile(r"(?<=[^eE*])(?=[-+])")  # but not that of an exponent or a factor


def read(text: str, model: Model, flag: str) -> Sparse:
    """A sum of products of the model's operators, of transitions between levels, and of numbers."""
    if not isinstance(scheme := model.scheme, QuantumScheme):
        raise ValueError(
            "Only a quantum model has operators. For jumps use `jcount g2` or `jcount spectrum`."
        )
    terms = []
    for term in BEFORE_SIGN.split("".join(text.split())):
        try:
            factors = [_factor(word, scheme) for word in re.sub(r"^[-+]", "", term).split("*")]
        except ValueError as error:
            raise ValueError(f"{flag} holds {text!r}. {error}") from None
        terms.append(functools.reduce(operator.matmul, factors) * (-1 if term[0] == "-" else 1))
    return functools.reduce(operator.add, terms)


def label(text: str) -> str:
    """How a figure names the operator."""
    shown = LEVELS.sub(r"|\1⟩⟨\2|", text.strip()).replace("dag", "†").replace("*", " ")
    return f"[{shown}]" if re.search(r"[-+*]", text) else shown


def _factor(word: str, scheme: QuantumScheme) -> Sparse:
    from scipy import sparse  # a slow import

    if named := NAMED.fullmatch(word):
        matrix = _own(named[1], named[2], scheme)
        return matrix.conj().T if named[3] else matrix
    if levels := LEVELS.fullmatch(word):
        row, column = map(int, levels.groups())
        if max(row, column) >= scheme.levels:
            raise ValueError(f"The levels run from 0 to {scheme.levels - 1}.")
        return sparse.csr_array(([1.0], ([row], [column])), (scheme.levels,) * 2)
    with contextlib.suppress(ValueError):
        if cmath.isfinite(number := complex(word)):
            return number * sparse.eye_array(scheme.levels, format="csr")
    raise ValueError(f"{word!r} is no operator. Give {OPERATORS}.")


def _own(letter: str, index: str, scheme: QuantumScheme) -> Sparse:
    """The matrix of a jump or of a term of the Hamiltonian, without its rate or coefficient."""
    if letter == "c":
        matrices = [entry.c for entry in scheme.entries]
        meant = [i for i, entry in enumerate(scheme.entries) if counts_of(entry)]
    else:
        matrices, meant = [part.matrix for part in scheme.hamiltonian], []
    meant = [int(index)] if index else meant or list(range(len(matrices)))
    if len(meant) != 1 or meant[0] >= len(matrices):
        names = ", ".join(f"{letter}{i}" for i in range(len(matrices))) or "no Hamiltonian"
        raise ValueError(f"The model has {names}. Name one operator, or two levels as in 0:1.")
    if callable(matrix := matrices[meant[0]]):
        raise ValueError(f"{letter}{meant[0]} is a function, and not one matrix. Name its levels.")
    return matrix
