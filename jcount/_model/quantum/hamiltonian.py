"""A Hamiltonian as a sum of matrices times real functions, from the forms that users write."""

import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.context import is_traced
from ..names import unknown
from ..structure.network import Factor
from ..structure.scheme import copied
from ..terms.drives import Multiplied
from ..terms.reader import Quantity, Reader
from ..terms.term import Term
from .complex_text import IMAGINARY, real_and_imaginary
from .matrix_function import MatrixFunction, both_parts
from .operators import Space, Sparse, is_function, is_matrix

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Part:
    """One term of a Hamiltonian."""

    matrix: "Sparse | Callable[..., object]"
    coefficient: Quantity = 1


def read_parts(hamiltonian: Any, space: Space) -> tuple[Part, ...]:
    """From a matrix, or a list of matrices and (matrix, coefficient) pairs, or None or 0. A
    function may stand for a matrix that has no coefficient."""
    if hamiltonian is None or (np.isscalar(hamiltonian) and hamiltonian == 0):
        return ()
    is_list = isinstance(hamiltonian, list | tuple) or np.shape(hamiltonian)[2:]
    alone = not is_list or is_matrix(hamiltonian) or is_pair(hamiltonian)
    parts: list[Part] = []
    for i, term in enumerate([hamiltonian] if alone else hamiltonian):
        if is_function(function := term.matrix if isinstance(term, Part) else term):
            parts.append(Part(function))
            continue
        term = (term.matrix, term.coefficient) if isinstance(term, Part) else term
        matrix, coefficient = term if is_pair(term) else (term, 1)
        matrix = space.matrix(matrix, f"Term {i} of the Hamiltonian")
        if isinstance(coefficient, complex | np.complexfloating):
            matrix.data, coefficient = matrix.data * coefficient, 1
        parts.append(Part(matrix, copied(coefficient)))
    return tuple(parts)


def is_pair(value: object) -> bool:
    if not isinstance(value, list | tuple) or len(value) != 2 or not is_matrix(value[0]):
        return False
    return not is_matrix(value[1]) and not is_pair(value[1])


def real_terms(
    parts: tuple[Part, ...], reader: Reader, space: Space
) -> Iterator[tuple[Sparse, Factor]]:
    """Pairs of a matrix and a real factor, whose products sum to the Hamiltonian."""
    for i, part in enumerate(parts):
        matrix, coefficient = part.matrix, part.coefficient
        if callable(matrix):
            whole = Coefficient(matrix, both_parts)
            yield from MatrixFunction(whole, reader, space, f"Term {i} of the Hamiltonian").terms()
            continue
        what = f"The coefficient of term {i} of the Hamiltonian"
        for unit, term in zip((1, 1j), _real_parts(coefficient, reader, what), strict=False):
            yield unit * matrix, Factor(term)


def _real_parts(coefficient: Quantity, reader: Reader, what: str) -> Iterator[Term]:
    """The real part, and the imaginary one if there is any."""
    _require_traceable(coefficient, what)
    real: Quantity = Coefficient(coefficient, jnp.real) if callable(coefficient) else coefficient
    imaginary: Quantity | None = None
    if isinstance(coefficient, str) and IMAGINARY.search(coefficient):
        real, imaginary = real_and_imaginary(coefficient, reader)
    if (term := reader.read(real, what)).shape:
        raise ValueError(
            f"{what} has shape {term.shape}. Give one number, expression or function; for values "
            "at a list of times, use jc.Sampled. A function that gives a matrix must be the whole "
            "Hamiltonian, or come first in its list."
        )
    yield term
    if isinstance(real, Coefficient) and real.is_complex:
        imaginary = Coefficient(real.source, jnp.imag)
    if imaginary is not None:
        yield reader.read(imaginary, what)


def _require_traceable(coefficient: object, what: str) -> None:
    if hasattr(coefficient, "replace_arguments"):
        raise ValueError(
            f"{what} is a Coefficient of QuTiP, which JAX cannot trace. Give the function or "
            "text that it was made from, or jc.Sampled for values at a list of times."
        )


def modulus_squared(coefficient: Quantity, reader: Reader, what: str) -> Quantity:
    """The rate of a collapse operator that has this coefficient."""
    _require_traceable(coefficient, what)
    if isinstance(coefficient, str):
        return "{}**2 + {}**2".format(*real_and_imaginary(coefficient, reader))
    if callable(coefficient):
        return Coefficient(coefficient, _squared)
    if isinstance(coefficient, int | float | complex | np.number):
        return abs(complex(coefficient)) ** 2
    return Multiplied(coefficient, coefficient)


def _squared(value: Array) -> Array:
    return jnp.real(value) ** 2 + jnp.imag(value) ** 2


class Coefficient:
    """The real or imaginary `part` of a function. Like QuTiP it accepts f(t), f(t, args) and
    f(t, w, **others) for a parameter w, and NumPy's functions inside them."""

    def __init__(self, source: Callable[..., object], part: Callable[..., Array]) -> None:
        self.source, self.part, self.is_complex = source, part, False
        self.__name__ = getattr(source, "__name__", type(source).__name__)

    def __call__(self, t: Array, params: Mapping[str, object]) -> Array:
        try:
            value = self._apply(t, params)
        except jax.errors.TracerArrayConversionError:
            try:
                value = self._apply(*_wrapped((t, params)))
            except TypeError as error:
                if _Traced.__name__ not in str(error):
                    raise
                raise ValueError(
                    f"The function {self.__name__} mixes NumPy with JAX or another library. "
                    "Write it with jax.numpy alone."
                ) from error
        self.is_complex = bool(jnp.iscomplexobj(value))
        return self.part(value)

    def _apply(self, t: object, params: Mapping[str, object]) -> Array:
        rest = [] if isinstance(self.source, np.ufunc) else _after_time(self.source)
        names = [x.name for x in rest if x.kind != x.VAR_KEYWORD]
        named = {k: x for k, x in params.items() if k in names or len(names) < len(rest)}

        def call(*arguments: object, **keywords: object) -> Array:
            return jnp.asarray(_unwrapped(self.source(t, *arguments, **keywords)))

        default = rest[0].default if names else inspect.Parameter.empty
        if names == ["args"] and len(rest) == 1:
            try:
                return call(params)
            except KeyError:  # a default fills in what QuTiP would fail to find
                return call({**default, **params} if isinstance(default, Mapping) else params)
        required = [x.name for x in rest if x.default is x.empty and not str(x).startswith("*")]
        # A second argument that nothing else fills stands for all the parameters, as in a rate.
        # If the function trips over that dictionary, the argument is a parameter that is not given.
        unfilled = names and names[0] not in params and rest[0].kind != rest[0].KEYWORD_ONLY
        optional = default is None
        if unfilled and (optional or default is rest[0].empty) and set(required) <= {names[0]}:
            try:
                return call(params, **(named if optional else {}))
            except TypeError as error:
                if not re.search(r"\bdict\b", str(error)):
                    raise
        for name in (name for name in required if name not in params):
            raise unknown("parameter", name, params, f"the function {self.__name__}")
        return call(**named)


def _after_time(function: Callable[..., object]) -> list[inspect.Parameter]:
    return list(inspect.signature(function).parameters.values())[1:]


class _Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """A traced number, on which each function of NumPy runs as the one of that name in JAX."""

    def __init__(self, value: Array) -> None:
        self.value = value

    def __array_function__(
        self, function: Callable[..., object], _: object, arguments: tuple, keywords: dict
    ) -> object:
        return _run(_in_jax(function), *arguments, **keywords)

    def __array_ufunc__(
        self, function: np.ufunc, method: str, *arguments: object, **keywords: object
    ) -> object:
        keywords.pop("out", None)  # `x *= 2` then gives a new number
        return _run(getattr(_in_jax(function), method), *arguments, **keywords)

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):  # NumPy must not take it for one of its arrays
            raise AttributeError(name)
        found = getattr(self.value, name)
        return functools.partial(_run, found) if callable(found) else _wrapped(found)

    def __getitem__(self, index: object) -> "_Traced":
        return _Traced(self.value[index])

    def __bool__(self) -> bool:
        return bool(self.value)

    def __float__(self) -> float:
        return float(self.value)


def _in_jax(function: Callable[..., object]) -> Callable[..., object]:
    """The function of JAX with the name of one from NumPy or `scipy.special`."""
    from jax.scipy import special  # a slow import

    for module in jnp, special:
        if hasattr(module, function.__name__):
            return getattr(module, function.__name__)
    raise ValueError(f"JAX has no {function.__name__}. Write the coefficient without it.")


def _run(function: Callable[..., object], *arguments: object, **keywords: object) -> object:
    """NumPy takes a list of numbers for an array, and JAX does not."""

    def as_array(x: object) -> object:
        if not isinstance(x, list | tuple | range) or any(map(np.ndim, x)) or any(map(callable, x)):
            return x
        return jnp.asarray(x) if is_traced(x) else np.asarray(x)

    arguments, keywords = _unwrapped((arguments, keywords))
    keywords = {k: x if k == "axis" else as_array(x) for k, x in keywords.items()}
    return _wrapped(function(*map(as_array, arguments), **keywords))


def _wrapped(tree: T) -> T:
    return jax.tree.map(lambda x: _Traced(x) if eqx.is_array(x) else x, tree)


def _unwrapped(tree: T) -> T:
    return jax.tree.map(lambda x: x.value if isinstance(x, _Traced) else x, tree)
