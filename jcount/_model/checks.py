"""What can be wrong with a model at its parameter values, in words for its user."""

import jax
import numpy as np

from .formats.descriptions import brief
from .model import Model
from .quantum.scheme import not_hermitian
from .terms.reader import CAPTURED
from .terms.term import Timing


def require_steady_state(model: Model, as_start: bool) -> None:
    """Refuse a model that has no one steady state, for a long-time limit or `as_start`."""
    scheme = model.scheme
    if scheme.timing != Timing.CONSTANT and scheme.period is None:
        if not as_start:
            raise ValueError(
                "The model depends on time but has no period, so it has no long-time limit. "
                "Give it a `period`, or use jc.solve at a finite time."
            )
        if scheme.start == "periodic":
            raise ValueError('initial="periodic" needs a period. Give the model its `period`.')
    if scheme.basis.graph_proves_uniqueness and len(scheme.graph.closed_classes) > 1:
        raise not_unique(model)


def require_declared_switches(model: Model, times: bool = False) -> None:
    """Refuse a derivative that would miss the motion of a switch, and so be silently wrong.

    Each array of `model` has been replaced by whether it is being differentiated. `times` says that
    the times of the solve are, across a function whose jumps cannot be found.
    """
    scheme, terms = model.scheme, model.scheme.network.terms
    if times and not scheme.breakpoints.shape[0] and any(leaf.jumps for leaf in terms.leaves()):
        raise ValueError(
            "A function may jump at times that cannot be found from its form, and a derivative in "
            "the time would be wrong across them. Add those times to `breakpoints`."
        )
    declared = scheme.breakpoints.reads | (
        scheme.period.reads if scheme.period and scheme.breakpoints.shape[0] else set()
    )
    captured = {CAPTURED.format(i): flag for i, flag in enumerate(model.captured)}
    flags = model.params | captured
    moving = {name for name in flags if any(x is True for x in jax.tree.leaves(flags[name]))}
    missed = moving & terms.hidden - declared
    for name in sorted(missed - captured.keys()):
        raise ValueError(
            f"The parameter {name!r} moves a time at which a rate or weight may jump, and "
            "a derivative cannot see that. Add the time to `breakpoints`, as an expression "
            "of the parameter. If nothing jumps, write it with max, min or abs."
        )
    # A breakpoint that was computed from a traced value is another value, with no link to it.
    if len(missed) > len(moving & declared - terms.reads):
        raise ValueError(
            "A traced value that a function closes over moves a time at which a rate or weight may "
            "jump, and a derivative cannot see that. Add the time to `breakpoints`. If nothing "
            "jumps, write it with max, min or abs."
        )


def bad_rate(model: Model, t: float) -> str:
    """Which rate is out of bounds at the time `t`."""
    rates = np.asarray(model.rates(t))
    if model.is_quantum and ((rates >= 0) & (rates < np.inf)).all():
        if np.isfinite(model.scheme.network.rates_at(t, model.scope)).all():
            return not_hermitian(t)
        return (
            f"A coefficient of the Hamiltonian is not finite at t = {t:.6g}. Check the parameters."
        )
    jump = int(np.argmin(np.where(np.isfinite(rates), rates, -np.inf)))
    kind = "negative" if rates[jump] < 0 else "not finite"
    return (
        f"The rate of {_name(model, jump)} is {kind} at t = {t * (t > 1e-99):.6g}: "
        f"{rates[jump]:.4g}. Check the parameters; a rate must stay finite and at least 0."
    )


def _name(model: Model, jump: int) -> str:
    """Of an entry of `model.rates`."""
    if not model.is_quantum:
        return model.scheme.jump_name(jump)
    entry = model.scheme.entries[jump]
    return f"jumps[{jump}] ({entry}, rate {brief(entry.rate)})"


def bad_period(model: Model, t: float) -> Exception:
    """The error for rates that differ between the time `t` and a period later."""
    period = np.asarray(model.period).item()
    if not period > 0:
        return ValueError(f"The period is {period}. It must be positive.")
    first, second = (np.asarray(model.rates(time)) for time in (t, t + period))
    gap = abs(first - second) / np.maximum(abs(first) + abs(second), 1e-300)
    jump = int(np.argmax(gap))
    detail = (
        f"the rate of {_name(model, jump)} is {first[jump]:.9g} at t = {t:.6g} and "
        f"{second[jump]:.9g} one period later"
        if gap[jump] > 1e-9
        else "the Hamiltonian does not repeat, or a rate changes after many periods"
        if model.is_quantum
        else "they change after many periods"
    )
    return ValueError(
        f"The rates do not have the period {period:.9g}: {detail}. "
        "Give the period to full precision, or leave it out."
    )


def not_unique(model: Model, t: float = np.nan) -> Exception:
    """The error for a model with several closed classes, at the time `t` or at all times."""
    if model.is_quantum:
        return ValueError(
            "The steady state is not unique, or cannot be told from one that is not: the model has "
            "dark states or a conserved quantity. Add the decay or dephasing that joins them, or "
            "give `initial` a state and ask for a finite time."
        )
    possible = np.isnan(t) or np.asarray(model.rates(t)) > 0
    names = [repr(model.scheme.states.names[i]) for i in model.scheme.graph.closed(possible)[:4]]
    where = f"one holds {names[0]}, another {names[1]}" if len(names) > 1 else "at these rates"
    driven = model.scheme.timing and not np.isnan(t)
    return ValueError(
        f"The stationary state{f' of the rates at t = {t:.6g}' if driven else ''} is not unique: "
        f"the model has several closed classes of states ({where}). Join them by a jump, or give "
        "`initial` a state or probabilities and ask for a finite time."
    )
