"""Python functions of `(t, params)` as terms."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer, eval_jaxpr
from jax.flatten_util import ravel_pytree

from ..._digest import digest
from ..._jaxprs import all_equations, fingerprint, outline
from ..names import unknown
from .dependence import dependence
from .term import Captured, Scope, Term, Timing

RULE_ORDERS = 2  # of derivatives that identify a custom rule: a fit takes no higher ones


class _Trace(NamedTuple):
    """A program of t and the arrays among the parameters, and those of its custom derivatives."""

    program: Any
    constants: list[Any]  # copies of the arrays that it closes over, and tracers
    rules: list[Any]
    reading: Any  # the same program, in a form that shows which inputs it reads

    def hash(self, identify: Callable[[Any], str]) -> str:
        own = identify(self.program)
        return digest(own, *map(identify, self.rules)) if self.rules else own


class Function(Term):
    """A function, traced when the model is built. The model computes that trace, whatever happens
    later to the variables that the function reads. Equal traces share their compiled programs.

    `defined` holds the parameters that are defined from others, and `capture` keeps a tracer.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        params: dict[str, Any],
        defined: Mapping[str, Term],
        capture: Callable[[Array], Captured],
    ) -> None:
        self.function, self.defined = function, defined
        arrays, self.rest = eqx.partition(params, eqx.is_array)
        self.arrays = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arrays)
        self.traces = {
            wide: self._trace(wide) for wide in {True, jax.config.read("jax_enable_x64")}
        }
        self.identity = (trace := self.traces[True]).hash(outline)
        self.captured = {
            id(x): capture(x)
            for each in self.traces.values()
            for x in each.constants
            if isinstance(x, Tracer)
        }
        self.shape = trace.program.out_avals[0].shape
        held = [self.captured.get(id(x)) for x in trace.constants]
        names = [name for name in sorted(arrays) for _ in jax.tree.leaves(arrays[name])]
        closed = [self.captured.get(id(x)) for x in trace.reading.consts]
        sources = [term.reads if term else () for term in closed] + [[n] for n in ["t", *names]]
        used, hidden = dependence(trace.reading, sources)
        self.reads, self.hidden = frozenset(used - {"t"}), frozenset(hidden - {"t"})
        self.jumps = "t" in hidden
        self.timing = Timing.GENERAL if "t" in used else Timing.CONSTANT
        self.key = digest(trace.hash(fingerprint), *(term.index for term in held if term))

    def _run(self, t: Array, params: Any) -> Array:
        zero, scope = jnp.zeros((), t.dtype) if self.defined else t, Scope(params, ())
        values = {name: term(zero, scope) for name, term in self.defined.items()}
        return jnp.asarray(self.function(t, {**params, **values}), t.dtype)

    def _trace(self, wide: bool) -> _Trace:
        """In 64-bit mode if `wide`, and else in 32-bit mode."""

        def run(t: Array, arrays: Any) -> Array:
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
            constants = [x if isinstance(x, Tracer) else np.array(x) for x in program.consts]
            return _Trace(program, constants, _derivatives(program) if custom else [], reading)

    def require_unchanged(self, earlier: Collection[str] = ()) -> None:
        """Refuse to go on if the function no longer computes what it did when it was traced, or
        if that trace has none of the `earlier` identities."""
        now = self.identity if earlier else self._trace(True).hash(outline)
        if now not in (earlier or [self.identity]):
            name = getattr(self.function, "__name__", type(self.function).__name__)
            raise ValueError(
                f"The function {name} has changed since its model was built: a variable that it "
                "reads has another value. Make that a parameter, or bind it as in "
                "`lambda t, p, c=c: …`, and build the model again."
            )

    def fits(self, params: Mapping[str, Any]) -> bool:
        """Whether these parameters differ from those of the trace in their numbers alone."""
        arrays, rest = eqx.partition(dict(params), eqx.is_array)
        return _layout(arrays) == _layout(self.arrays) and bool(eqx.tree_equal(rest, self.rest))

    def __call__(self, t: Array, scope: Scope) -> Array:
        trace = self.traces.get(jax.config.read("jax_enable_x64"))
        if trace is None or not self.fits(scope.params):
            self.require_unchanged()
            return self._run(t, scope.params)
        constants = [
            scope.captured[self.captured[id(x)].index] if isinstance(x, Tracer) else x
            for x in trace.constants
        ]
        arrays = eqx.filter(dict(scope.params), eqx.is_array)
        given = zip([*constants, t, *jax.tree.leaves(arrays)], _avals(trace.program), strict=True)
        inputs = [x if x.dtype == aval.dtype else x.astype(aval.dtype) for x, aval in given]
        return jnp.asarray(_evaluate(trace.program, inputs), t.dtype)


def _require_two_arguments(function: Callable[..., Any]) -> None:
    try:
        inspect.signature(function).bind(0, 0)
    except TypeError:
        raise ValueError(
            f"The function {getattr(function, '__name__', '')}{inspect.signature(function)} must "
            "take the time and the parameters. Write it as in `lambda t, p: …`."
        ) from None


def _evaluate(program: Any, inputs: list[Any]) -> Array:
    count = len(program.consts)
    return eval_jaxpr(program.jaxpr, inputs[:count], *inputs[count:])[0]


def _avals(program: Any) -> list[Any]:
    return [*map(jax.typeof, program.consts), *program.in_avals]


def _is_real(x: Any) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jnp.floating)


def _widest(x: Any) -> Any:
    dtype = float if _is_real(x) else x.dtype
    return jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(dtype, True))


def _layout(arrays: Any) -> tuple:
    leaves, structure = jax.tree.flatten(arrays)
    return structure, list(map(_widest, leaves))


def _retraced(program: Any, change: Callable[[Any], Any]) -> Any:
    """`program`, with `change` made to it as a function of one vector of all its real inputs."""

    def changed(*arguments: Any) -> Any:
        inputs = [*program.consts, *arguments]
        moves = [isinstance(x, Tracer) and _is_real(x) for x in inputs]
        moving, fixed = eqx.partition(inputs, moves)
        vector, unravel = ravel_pytree(moving)
        return change(lambda x: _evaluate(program, eqx.combine(unravel(x), fixed)))(vector)

    return jax.make_jaxpr(changed)(*program.in_avals)


def _derivatives(program: Any) -> list[Any]:
    """The programs of the first derivatives. Tracing them also fixes the custom rules as they are
    now, since JAX keeps the trace of each."""
    found = [program]
    for _ in range(RULE_ORDERS):
        try:
            found.append(_retraced(found[-1], lambda f: lambda x: jax.jvp(f, (x,), (x,))[1]))
        except Exception:  # a missing or broken rule matters only if the derivative is asked for
            break
    return found[1:]


def _with_forward_mode(function: Callable[[Array], Array]) -> Any:
    """The same function, with forward derivatives made from its `custom_vjp` rules."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvps(lambda dx, _, x: _with_forward_mode(jax.jacrev(function))(x) @ dx)
    return wrapped
