"""A term that reads parameters which follow a protocol."""

from collections.abc import Callable, Mapping

from jax import Array

from ..._digest import digest
from .expression import Expression
from .term import Composite, Scope, Switches, Term, Timing


class Following(Composite):
    """`inner`, which takes the values of the `protocols` for plain parameters."""

    def __init__(self, inner: Term, protocols: Mapping[str, Term]) -> None:
        super().__init__([inner, *protocols.values()])
        self.inner, self.protocols, self.shape = inner, protocols, inner.shape
        self.key, self.jumps = digest(self.key, *protocols), inner.jumps
        moved = [term.reads for name, term in protocols.items() if name in inner.hidden]
        self.reads, self.hidden = self.reads.difference(protocols), self.hidden.union(*moved)
        ramps = any(term.timing > Timing.STEPS for term in protocols.values())
        smooth = isinstance(inner, Expression) and not inner.has_edges
        # A function of a ramp may have any shape, and a protocol may move an edge of `inner`.
        if ramps or (inner.timing and not smooth):
            self.timing = Timing.GENERAL
        self.solved = smooth and all(
            x.timing < Timing.GENERAL or x.solved for x in protocols.values()
        )
        self.sudden = any(x.sudden for x in protocols.values()) or not smooth

    def _scope(self, scope: Scope, value: Callable[[Term], Array]) -> Scope:
        values = {name: value(term) for name, term in self.protocols.items()}
        return scope._replace(params={**scope.params, **values})

    def __call__(self, t: Array, scope: Scope) -> Array:
        return self.inner(t, self._scope(scope, lambda term: term(t, scope)))

    def formula(self, t: Array, scope: Scope) -> Array:
        return self.inner.formula(t, self._scope(scope, lambda term: term.bounded(t, scope)))

    def switches(self, t: Array, scope: Scope) -> list[Switches]:
        return [found for term in self.protocols.values() for found in term.switches(t, scope)]

    def leaves(self) -> list[Term]:
        own = [leaf for term in self.protocols.values() for leaf in term.leaves()]
        return own if self.timing == Timing.STEPS else [self, *own]
