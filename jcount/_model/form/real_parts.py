"""Writing complex arithmetic in real numbers, which can be ordered and so bounded."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.jaxprs import ARRANGING, Equation, Shaped, argument_types, bind, result_types
from .flow import follow_program

# None is a part that is 0 by its form. It keeps e^(iwt) from seeming to have a peak.
Part = Array | None


class _Complex(NamedTuple):
    re: Part
    im: Part


def in_real_parts(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same real function. Its operations are real too, as far as there are rules for them."""

    def real(t: Array) -> Array:
        # Every value is an `object`, so the rule also sees the operations on constants.
        kind = cast(type[_Complex], object)
        return jnp.asarray(follow_program(jax.make_jaxpr(function)(t), [t], kind, _rule)[0])

    return real


def _plus(a: Part, b: Part) -> Part:
    return b if a is None else a if b is None else a + b


def _minus(a: Part) -> Part:
    return None if a is None else -a


def _times(a: Part, b: Part) -> Part:
    return None if a is None or b is None else a**2 if a is b else a * b  # a square has a sign


def _filled(a: Part) -> Array | float:
    return 0.0 if a is None else a


def _add(x: _Complex, y: _Complex) -> _Complex:
    return _Complex(*map(_plus, x, y))


def _mul(x: _Complex, y: _Complex) -> _Complex:
    re = _plus(_times(x.re, y.re), _minus(_times(x.im, y.im)))
    return _Complex(re, _plus(_times(x.re, y.im), _times(x.im, y.re)))


def _norm(x: _Complex) -> Array | float:
    return _filled(_plus(*map(_times, x, x)))


def _inverse(x: _Complex) -> _Complex:
    if x.im is None:
        return _Complex(jnp.reciprocal(_filled(x.re)), None)
    below = _norm(x)
    return _Complex(*(None if a is None else a / below for a in (x.re, _minus(x.im))))


def _power(x: _Complex, y: int) -> _Complex:
    found = functools.reduce(_mul, [x] * abs(y) or [_Complex(jnp.ones(()), None)])
    return _inverse(found) if y < 0 else found


def _exp(x: _Complex) -> _Complex:
    turn = (jnp.ones(()), None) if x.im is None else (jnp.cos(x.im), jnp.sin(x.im))
    return _Complex(*(a if x.re is None else _times(jnp.exp(x.re), a) for a in turn))


def _log(x: _Complex) -> _Complex:
    return _Complex(jnp.log(_norm(x)) / 2, jnp.arctan2(_filled(x.im), _filled(x.re)))


def _cosh(x: _Complex) -> _Complex:
    re, im = map(_filled, x)
    return _Complex(jnp.cosh(re) * jnp.cos(im), jnp.sinh(re) * jnp.sin(im))


_RULES: dict[str, Callable[..., _Complex]] = {
    "add": _add,
    "sub": lambda x, y: _add(x, _Complex(*map(_minus, y))),
    "neg": lambda x: _Complex(*map(_minus, x)),
    "mul": _mul,
    "div": lambda x, y: _mul(x, _inverse(y)),
    "square": lambda x: _mul(x, x),
    "integer_pow": _power,
    "pow": lambda x, y: _exp(_mul(y, _log(x))),
    "exp": _exp,
    "cosh": _cosh,
    "abs": lambda x: _Complex(jnp.sqrt(_norm(x)), None),
    "conj": lambda x: _Complex(x.re, _minus(x.im)),
    "real": lambda x: _Complex(x.re, None),
    "imag": lambda x: _Complex(x.im, None),
    "complex": lambda x, y: _Complex(x.re, y.re),
    "convert_element_type": lambda x: x,
}


def _is_zero(a: object) -> bool:
    """Whether a value is 0 at all times."""
    return bool(np.isscalar(a) and a == 0 or isinstance(a, np.ndarray) and not a.any())


def _zero(like: Shaped) -> Array:
    """In NumPy, so that it is still known as 0 while tracing."""
    return cast(Array, np.zeros(like.shape, like.dtype))


def _split(x: _Complex | Array) -> _Complex:
    if isinstance(x, _Complex):
        return x
    parts = (x.real, x.imag) if jnp.iscomplexobj(x) else (x, None)
    return _Complex(*(None if _is_zero(a) else a for a in parts))


def _is_complex(x: Shaped) -> bool:
    return jnp.issubdtype(x.dtype, jnp.complexfloating)


def _shaped(a: Part, like: Shaped) -> Array:
    dtype = jnp.finfo(like.dtype).dtype if _is_complex(like) else like.dtype
    return jnp.broadcast_to(jnp.asarray(_filled(a), dtype), like.shape)


def _rule(equation: Equation, inputs: list[_Complex | Array]) -> Sequence[_Complex | Array]:
    name, before, after = equation.primitive.name, argument_types(equation), result_types(equation)
    if not any(map(_is_complex, [*before, *after])):
        # JAX 0.12 scales a complex number part by part, so a part that is 0 also passes here.
        factors = {"mul": inputs, "div": inputs[:1]}.get(name, [])
        return [_zero(after[0])] if any(map(_is_zero, factors)) else bind(equation, inputs)

    if name in _RULES:
        power = [equation.params["y"]] if name == "integer_pow" else []
        found, (like,) = _RULES[name](*map(_split, inputs), *power), after
        if not _is_complex(like):
            return [_zero(like) if found.re is None else _shaped(found.re, like)]
        return [_Complex(*(None if a is None else _shaped(a, like) for a in found))]
    sides = [
        [_shaped(a, like) for a in _split(x)] if _is_complex(like) else [x]
        for x, like in zip(inputs, before, strict=True)
    ]
    if name in (*ARRANGING, "select_n"):  # each part moves alone, by the same indices
        return list(map(_Complex, *(bind(equation, [x[i] for x in sides]) for i in (0, -1))))
    return bind(equation, [lax.complex(*x) if x[1:] else x[0] for x in sides])
