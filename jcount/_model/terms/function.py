"""Python functions of `(t, params)` as terms."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._arrays import Numbers
from ..._digest import digest, portable
from ..._jax.context import is_tracer
from ..._jax.jaxprs import (
    Closed,
    all_equations,
    argument_types,
    constants_of,
    evaluate,
    fingerprint,
    identify,
    input_types,
    result_types,
)
from ..names import unknown
from .dependence import dependence
from .term import Captured, Scope, Term, Timing, is_real

RULE_ORDERS = 2  # of derivatives that identify a custom rule: a fit takes no higher ones

OnVector = Callable[[Array], Array]


class _Trace(NamedTuple):
    """A program of t and the arrays among the parameters, and those of its custom derivatives."""

    program: Closed
    constants: list[Numbers]  # copies of the arrays that it closes over, and tracers
    rules: list[Closed]
    reading: Closed  # the same program, in a form that shows which inputs it reads

    @property
    def key(self) -> str:
        return digest(*map(fingerprint, [self.program, *self.rules]))


class Function(Term):
    """A function, traced when the model is built. The model computes that trace, whatever happens
    later to the variables that the function reads. Equal traces share their compiled programs.

    `defined` holds the parameters that are defined from others, and `capture` keeps a tracer.
    Those that are `moving` in time have only their shapes here, and are inputs like any other.
    """

    def __init__(
        self,
        function: Callable[..., object],
        params: Mapping[str, object],
        defined: Mapping[str, Term],
        moving: Mapping[str, tuple[int, ...]],
        capture: Callable[[Array], Captured],
    ) -> None:
        self.function, self.defined = function, defined
        self.moving = {name: np.zeros(shape) for name, shape in moving.items()}
        params = {**params, **self.moving}
        arrays, self.rest = eqx.partition(dict(params), eqx.is_array)
        self.arrays = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arrays)
        self.layout = _layout(params)
        self.traces = {
            wide: self._trace(wide) for wide in {True, jax.config.read("jax_enable_x64")}
        }
        self.identity = portable((trace := self.traces[True]).key)
        self.captured = {
            id(x): capture(x)
            for each in self.traces.values()
            for x in each.constants
            if not isinstance(x, np.ndarray)
        }
        self.shape = result_types(trace.program)[0].shape
        held = [self.captured.get(id(x)) for x in trace.constants]
        names = [name for name in sorted(arrays) for _ in jax.tree.leaves(arrays[name])]
        closed = [self.captured.get(id(x)) for x in constants_of(trace.reading)]
        sources = [term.reads if term else () for term in closed] + [[n] for n in ["t", *names]]
        used, hidden = dependence(trace.reading, sources)
        self.reads, self.hidden = frozenset(used - {"t"}), frozenset(hidden - {"t"})
        self.jumps = self.sudden = "t" in hidden
        self.timing = Timing.GENERAL if "t" in used else Timing.CONSTANT
        # A trace knows its inputs by their places, so their names are part of the function.
        inputs = portable(digest(identify(self.layout)))
        self.key = digest(trace.key, inputs, *(term.index for term in held if term))

    def _run(self, t: Array, params: Mapping[str, object]) -> Array:
        zero, scope = jnp.zeros((), t.dtype) if self.defined else t, Scope(params, ())
        values = {name: term(zero, scope) for name, term in self.defined.items()}
        return jnp.asarray(self.function(t, {**params, **values}), t.dtype)

    def _trace(self, wide: bool) -> _Trace:
        """In 64-bit mode if `wide`, and else in 32-bit mode."""

        def run(t: Array, arrays: Mapping[str, object]) -> Array:
            return self._run(t, eqx.combine(arrays, self.rest))

        with jax.enable_x64(wide):
            inputs = jax.tree.map(_widest, (jax.ShapeDtypeStruct((), float), self.arrays))
            try:
                program = jax.make_jaxpr(run)(*inputs)
            except KeyError as error:
                raise unknown("parameter", error.args[0], self.arrays, "a rate function") from None
            except jax.errors.JAXTypeError as error:
                raise ValueError(
                    "A function of (t, params) must be written with jax.numpy: use jnp.where in "
                    "place of `if`, and jnp.sin in place of math.sin or numpy.sin."
                ) from error
            except TypeError:
                _require_two_arguments(self.function)
                raise
            reading = program
            calls = {equation.primitive.name for equation in all_equations(program)}
            if any(name.startswith("custom_vjp") for name in calls):
                program = _retraced(program, _with_forward_mode)
            custom = any(name.startswith(("custom_jvp", "custom_vjp")) for name in calls)
            constants = [x if is_tracer(x) else np.array(x) for x in constants_of(program)]
            return _Trace(program, constants, _derivatives(program) if custom else [], reading)

    def require_unchanged(self, earlier: Collection[str] = ()) -> None:
        """Refuse to go on if the function no longer computes what it did when it was traced, or
        if that trace has none of the `earlier` identities."""
        now = self.identity if earlier else portable(self._trace(True).key)
        if now not in (earlier or [self.identity]):
            name = getattr(self.function, "__name__", type(self.function).__name__)
            raise ValueError(
                f"The function {name} has changed since its model was built: a variable that it "
                "reads has another value. Make that a parameter, or bind it as in "
                "`lambda t, p, c=c: …`, and build the model again."
            )

    def fits(self, params: Mapping[str, object]) -> bool:
        """Whether these parameters differ from those of the trace in their numbers alone."""
        return _layout(self._own(params)) == self.layout

    def _own(self, params: Mapping[str, object]) -> dict[str, object]:
        """A variant of the model may have further parameters."""
        return self.moving | {name: x for name, x in params.items() if name in self.arrays}

    def __call__(self, t: Array, scope: Scope) -> Array:
        trace = self.traces.get(jax.config.read("jax_enable_x64"))
        if trace is None or not self.fits(scope.params):
            self.require_unchanged()
            return self._run(t, {**self.moving, **scope.params})
        constants = [
            scope.captured[self.captured[id(x)].index] if is_tracer(x) else x
            for x in trace.constants
        ]
        arrays = eqx.filter(self._own(scope.params), eqx.is_array)
        given = zip(
            [*constants, t, *jax.tree.leaves(arrays)], input_types(trace.program), strict=True
        )
        inputs = [x if x.dtype == traced.dtype else x.astype(traced.dtype) for x, traced in given]
        return jnp.asarray(evaluate(trace.program, inputs)[0], t.dtype)


def _require_two_arguments(function: Callable[..., object]) -> None:
    try:
        inspect.signature(function).bind(0, 0)
    except TypeError:
        raise ValueError(
            f"The function {getattr(function, '__name__', '')}{inspect.signature(function)} must "
            "take the time and the parameters. Write it as in `lambda t, p: …`."
        ) from None


def _widest(x: Array | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    dtype = float if is_real(x) else x.dtype
    return jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(dtype, True))


def _layout(params: Mapping[str, object]) -> tuple[object, list[object]]:
    """All of the parameters but the numbers in their arrays."""
    leaves, structure = jax.tree.flatten(dict(params))
    kinds = [(x.shape, is_real(x) or x.dtype.kind) if eqx.is_array(x) else x for x in leaves]
    return structure, kinds


def _retraced(program: Closed, change: Callable[[OnVector], OnVector]) -> Closed:
    """`program`, with `change` made to it as a function of one vector of all its real inputs."""

    def changed(*arguments: Array) -> Array:
        inputs = [*constants_of(program), *arguments]
        moves = [is_tracer(x) and is_real(x) for x in inputs]
        moving, fixed = eqx.partition(inputs, moves)
        vector, unravel = ravel_pytree(moving)
        return change(lambda x: evaluate(program, eqx.combine(unravel(x), fixed))[0])(vector)

    return jax.make_jaxpr(changed)(*argument_types(program))


def _derivatives(program: Closed) -> list[Closed]:
    """The programs of the first derivatives. Tracing them also fixes the custom rules as they are
    now, since JAX keeps the trace of each."""
    found = [program]
    for _ in range(RULE_ORDERS):
        try:
            found.append(_retraced(found[-1], lambda f: lambda x: jax.jvp(f, (x,), (x,))[1]))
        except Exception:  # a missing or broken rule matters only if the derivative is asked for
            break
    return found[1:]


def _with_forward_mode(function: OnVector) -> OnVector:
    """The same function, with forward derivatives made from its `custom_vjp` rules."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvps(lambda dx, _, x: _with_forward_mode(jax.jacrev(function))(x) @ dx)
    return wrapped
