"""A Hamiltonian as a sum of matrices times real functions, from the forms that users write."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..structure.scheme import copied
from ..terms.reader import Reader
from ..terms.term import Term
from .operators import is_matrix, read_matrix


@dataclass(frozen=True, eq=False)
class Part:
    """One term of a Hamiltonian."""

    matrix: Any
    coefficient: Any = 1


def read_parts(hamiltonian: Any) -> tuple[Part, ...]:
    """From a matrix, or a list of matrices and (matrix, coefficient) pairs, or None or 0."""
    if hamiltonian is None or (np.isscalar(hamiltonian) and hamiltonian == 0):
        return ()
    is_list = isinstance(hamiltonian, list | tuple) or np.shape(hamiltonian)[2:]
    alone = not is_list or is_matrix(hamiltonian) or _is_pair(hamiltonian)
    parts: list[Part] = []
    for i, term in enumerate([hamiltonian] if alone else hamiltonian):
        term = (term.matrix, term.coefficient) if isinstance(term, Part) else term
        matrix, coefficient = term if _is_pair(term) else (term, 1)
        levels = parts[0].matrix.shape[0] if parts else None
        matrix = read_matrix(matrix, f"Term {i} of the Hamiltonian", levels)
        if isinstance(coefficient, complex | np.complexfloating):
            matrix, coefficient = matrix * coefficient, 1
        parts.append(Part(matrix, copied(coefficient)))
    return tuple(parts)


def _is_pair(value: Any) -> bool:
    if not isinstance(value, list | tuple) or len(value) != 2 or not is_matrix(value[0]):
        return False
    return not is_matrix(value[1]) and not _is_pair(value[1])


def real_terms(parts: tuple[Part, ...], reader: Reader) -> Iterator[tuple[Any, Term]]:
    """Pairs of a matrix and a real term, whose products sum to the Hamiltonian."""
    for i, part in enumerate(parts):
        matrix, coefficient = part.matrix, part.coefficient
        what = f"The coefficient of term {i} of the Hamiltonian"
        if isinstance(coefficient, str) and "1j" in coefficient:
            raise ValueError(
                f"{what} is {coefficient!r:.80}, but an expression is real. Write e^(iwt) as two "
                "terms, (M, 'cos(w*t)') and (1j*M, 'sin(w*t)'), or as a Python function."
            )
        real = _Coefficient(coefficient, jnp.real) if callable(coefficient) else coefficient
        term = reader.read(real, what)
        if term.shape:
            raise ValueError(
                f"{what} has shape {term.shape}. Give one number, expression or function; for "
                "values at a list of times, use jc.Sampled."
            )
        yield matrix, term
        if isinstance(real, _Coefficient) and real.is_complex:
            yield 1j * matrix, reader.read(_Coefficient(coefficient, jnp.imag), what)


class _Coefficient:
    """The real or imaginary `part` of a function. Like QuTiP it accepts f(t), f(t, args) and
    f(t, w) for a parameter w, and NumPy's functions inside them."""

    def __init__(self, source: Callable[..., Any], part: Callable[..., Any]) -> None:
        self.source, self.part, self.is_complex = source, part, False
        self.__name__ = getattr(source, "__name__", type(source).__name__)

    def __call__(self, t: Any, params: dict[str, Any]) -> Any:
        try:
            value = self._apply(t, params)
        except jax.errors.TracerArrayConversionError:
            wrapped = jax.tree.map(lambda x: _Traced(x) if eqx.is_array(x) else x, (t, params))
            value = _unwrapped(self._apply(*wrapped))
        self.is_complex = bool(jnp.iscomplexobj(value))
        return self.part(value)

    def _apply(self, t: Any, params: dict[str, Any]) -> Any:
        rest = [] if isinstance(self.source, np.ufunc) else _after_time(self.source)
        if any(x.kind == x.VAR_KEYWORD for x in rest[:1]):
            return self.source(t, **params)
        if rest and rest[0].name not in params and rest[0].default in (rest[0].empty, None):
            return self.source(t, params)
        return self.source(t, **{x.name: params[x.name] for x in rest if x.name in params})


def _after_time(function: Callable[..., Any]) -> list[inspect.Parameter]:
    return list(inspect.signature(function).parameters.values())[1:]


class _Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """A traced number, on which each function of NumPy runs as the one of that name in JAX."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        if not hasattr(jnp, function.__name__):
            raise ValueError(f"JAX has no {function.__name__}. Write the coefficient without it.")
        arguments, keywords = _unwrapped((arguments, keywords))
        return _Traced(getattr(jnp, function.__name__)(*arguments, **keywords))

    def __array_ufunc__(self, function: Any, _: Any, *arguments: Any, **keywords: Any) -> Any:
        keywords.pop("out", None)  # `x *= 2` then gives a new number
        return self.__array_function__(function, None, arguments, keywords)

    def __getitem__(self, index: Any) -> "_Traced":
        return _Traced(self.value[index])

    def __bool__(self) -> bool:
        return bool(self.value)

    def __float__(self) -> float:
        return float(self.value)


def _unwrapped(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.value if isinstance(x, _Traced) else x, tree)
