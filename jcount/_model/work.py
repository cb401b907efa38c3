"""A counter for the work that a protocol does."""

from collections.abc import Mapping

import numpy as np

from .form.features import form, general_terms
from .jumps import Dwell, Label
from .model import Model
from .terms.change import Change
from .terms.reader import Quantity


def with_work(model: Model, energies: Mapping[Label, Quantity] | str, name: str = "work") -> Model:
    """`model` with a counter for the change of the occupied state's energy by the protocol.

    `energies` is `{state: energy}`, where a state that is left out keeps its energy, or an
    expression in the species. A step at the time asked for is counted, and one at t = 0 is not.

    >>> level = jc.Model([jc.Jump(0, 1, "fermi(e)"), jc.Jump(1, 0, "fermi(-e)")],
    ...                  params={"e": jc.Piecewise([1.0], [0.0, 2.0])})
    >>> round(float(jc.solve(jc.with_work(level, {0: 0, 1: "e"}), 3.0).mean), 9)
    1.0
    """
    if not isinstance(model, Model):
        raise ValueError(f"The model is {model!r:.80}. Give a jc.Model.")
    model.require_classical("with_work", "its work needs two measurements of the energy")
    if name in model.counters:
        raise ValueError(f"The model already has a counter {name!r}. Give another `name`.")
    if isinstance(energies, str) and "species" in model.scheme.given:
        stays: list[tuple[Label, Quantity]] = [("1", energies)]
    elif isinstance(energies, Mapping) and energies:
        places = model.scheme.states.named(energies, "`energies`").tolist()
        stays = [(_state(model, i), x) for i, x in zip(places, energies.values(), strict=True)]
    else:
        raise ValueError(f"`energies` is {energies!r:.80}. Give {{state: energy}}.")
    found = model.with_jumps([*model.jumps, *(Dwell(at, {name: Change(x)}) for at, x in stays)])
    weights = found.scheme.network.weights
    hidden = [term for term in general_terms(weights) if term.jumps]
    if weights.impulsive and not found.scheme.breakpoints.shape[0]:
        if hidden and form(hidden, found.scope, np.result_type(found.rates())).opaque:
            raise ValueError(
                "An energy may jump at times that cannot be found from its form, and that work "
                "would be missed. Give those times as `breakpoints`, or use jc.Piecewise."
            )
    return found


def _state(model: Model, place: int) -> Label:
    """As a `Dwell` names it."""
    if "species" not in model.scheme.given:
        return model.states[place]
    return " and ".join(f"{name} == {n[place]}" for name, n in (model.species or {}).items())
