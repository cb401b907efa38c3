"""A model of what a detector records: it misses counts, adds its own, and lags behind."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from .jumps import Collapse, Count, Dwell, Entry, Jump, Reaction, counts_of
from .levels import WATCHED, Levels
from .model import Model
from .names import unknown
from .species.populations import Populations
from .structure.network import read_family
from .structure.scheme import Initial
from .terms.drives import Multiplied
from .terms.reader import Quantity
from .terms.term import Number

MAX_PAIRS = 50_000  # of a state and a reading, each of which has a name
MAX_DETECTORS = 8  # that watch one jump, which splits into two for each

Weights: TypeAlias = dict[str, Quantity]  # by counter
Chances: TypeAlias = list[dict[float | str, list[int]]]


def with_detector(
    model: Model,
    efficiency: Count = 1,
    dark: Count = 0,
    bandwidth: Quantity | None = None,
    levels: Levels | Mapping | None = None,
    *,
    params: Mapping[str, object] | None = None,
) -> Model:
    """`model` with the counts that a detector records. Each number may be an expression, and
    `params` adds the parameters that those need.

    - `efficiency`: the probability that a jump is counted. `{counter: probability}` gives each
      counter a detector of its own.
    - `dark`: the rate of false counts of +1, or a pair of rates for +1 and −1, in each counter of
      jumps; or `{counter: either}`.
    - `bandwidth`: the rate at which the reading catches up with the level of the state. The
      counters then count changes of the reading. The states become "state|reading".
    - `levels`: what the detector reads in each state. By default it tells all states apart.

    >>> gate = jc.Model([jc.Jump(0, 1, 1.0, count=1), jc.Jump(1, 0, 2.0)])
    >>> round(float(jc.long_time(jc.with_detector(gate, bandwidth=10)).current) * 39, 9)
    20.0
    """
    if not isinstance(model, Model):
        raise ValueError(f"The model is {model!r:.80}. Give a jc.Model.")
    for name in model.arguments["params"].keys() & (params or {}):
        raise ValueError(f"The model already has a parameter {name!r}. Use with_params for it.")
    if bandwidth is not None or levels is not None:
        model.require_classical("A detector with a `bandwidth` or `levels`", WATCHED)
    changes = {} if levels is None else {"levels": levels}
    model = model.replace(params={**model.params, **(params or {})}, **changes)
    if bandwidth is not None:
        _check(model, bandwidth, "`bandwidth`")
        if _is(bandwidth, 0):
            raise ValueError("`bandwidth` is 0. Give a positive rate, or None for no delay.")
        model = _lagging(model, bandwidth)
    entries = [*_thinned(model, efficiency), *_dark_counts(model, dark)]
    return model.with_jumps(entries)


def _is(value: object, number: float) -> bool:
    return isinstance(value, int | float | np.number) and value == number


def _check(model: Model, value: Quantity, what: str, most: float = np.inf) -> None:
    term = model.reader().read(value, what)
    if term.shape or (isinstance(term, Number) and not 0 <= term.value <= most):
        span = "not negative" if most == np.inf else f"from 0 to {most:g}"
        raise ValueError(f"{what} is {value!r:.80}. Give one number, {span}, or an expression.")


def _times(a: Quantity, b: Quantity) -> Quantity:
    """A product that a model can read, as text where that is possible."""
    if _is(a, 1) or _is(b, 1):
        return b if _is(a, 1) else a
    if isinstance(a, int | float | np.number) and isinstance(b, int | float | np.number):
        return a * b
    if all(isinstance(x, str | int | float) for x in (a, b)):
        return f"({a})*({b})"
    return Multiplied(a, b)


def _jump_counters(model: Model, given: Count, what: str) -> list[str]:
    """The counters of jumps that `given` applies to."""
    network = model.scheme.network
    seen = network.counted.counter
    if model.is_quantum and what == "`efficiency`":  # a homodyne detector loses light too
        seen = np.append(seen, network.dwells.counter)
    names = [network.counters[i] for i in np.unique(seen)]
    for name in given.keys() - set(names) if isinstance(given, Mapping) else ():
        raise unknown("jump counter", name, names, what)
    if not names:
        raise ValueError(f"{what} is {given!r:.80}, but no jump is counted. Give one a count=1.")
    return list(given) if isinstance(given, Mapping) else names


def _thinned(model: Model, efficiency: Count) -> Iterator[Entry]:
    """Each counted jump, split by which of the detectors see it."""
    detectors: list[tuple[set[str], Any]] = []
    if not _is(efficiency, 1):
        lossy = _jump_counters(model, efficiency, "`efficiency`")
        detectors = [(set(lossy), efficiency)]
        if isinstance(efficiency, Mapping):
            detectors = [({name}, efficiency[name]) for name in lossy]
    for _, p in detectors:
        if not isinstance(p, str | int | float | np.number | np.ndarray | jax.Array):
            raise ValueError(f"`efficiency` is {p!r:.80}. Give a number or an expression.")
        _check(model, p, "`efficiency`", 1)
    for entry in model.jumps:
        counts = counts_of(entry)
        mine = [(names, p) for names, p in detectors if names & counts.keys() and not _is(p, 1)]
        if isinstance(entry, Dwell) or not mine:
            yield entry
            continue
        if len(mine) > MAX_DETECTORS:
            raise ValueError(f"{len(mine)} detectors watch {entry}; the limit is {MAX_DETECTORS}.")
        for outcome in itertools.product((True, False), repeat=len(mine)):
            factor, kept = entry.factor, counts
            for (names, p), seen in zip(mine, outcome, strict=True):
                missed = f"1 - ({p})" if isinstance(p, str) else 1 - p
                factor = _times(factor, p if seen else missed)
                kept = {name: w for name, w in kept.items() if seen or name not in names}
            yield dataclasses.replace(entry, count=kept or 0, factor=factor)


def _dark_counts(model: Model, dark: Count) -> Iterator[Entry]:
    if _is(dark, 0):
        return
    states = np.arange(len(model.scheme.states))
    if isinstance(model.scheme.states.names, tuple):
        states = np.asarray(model.states)
    for name in _jump_counters(model, dark, "`dark`"):
        rates = dark[name] if isinstance(dark, Mapping) else dark
        each = rates if isinstance(rates, list | tuple) and len(rates) == 2 else [rates]
        for weight, rate in zip((1, -1), each, strict=False):
            _check(model, rate, "`dark`")
            if model.is_quantum:
                from scipy.sparse import identity

                yield Collapse(identity(len(model.states)), rate, {name: weight})
            elif "species" in model.scheme.given:
                yield Reaction("->", rate, {name: weight})
            else:
                yield Jump(states, states, rate, {name: weight})


def _member_weights(model: Model, entry: Entry, size: int) -> list[Weights]:
    """The weights of each member of a family, without those that are 0."""
    found: list[Weights] = [{} for _ in range(size)]
    for name, weight in counts_of(entry).items():
        term = model.reader().read(weight, f"The count of {entry}")
        if term.shape and not isinstance(term, Number):
            raise ValueError(
                f"With a bandwidth, the weights of the {entry} must be numbers, or one expression "
                "for all. Write a Jump for each member."
            )
        numbers = isinstance(term, Number) and np.broadcast_to(term.value, size).tolist()
        for weights, own in zip(found, numbers or [weight] * size, strict=True):
            weights.update({} if _is(own, 0) else {name: own})
    return found


def _reading_weights(
    model: Model, level: np.ndarray
) -> tuple[dict[tuple[int, int], Weights], list[list[Weights]]]:
    """The weights of each change of the reading, and those of the time in each state."""
    changes: dict[tuple[int, int], Weights] = {}
    dwells = []
    for entry in model.scheme.families:
        places = read_family(entry, model.scheme.states, model.reader())[0]
        members = _member_weights(model, entry, len(places[0]))
        if isinstance(entry, Dwell):
            dwells += list(zip(places[0].tolist(), members, strict=True))
            continue
        for a, b, weights in zip(*level[places].tolist(), members, strict=True):
            if (a == b and weights) or changes.setdefault((a, b), weights) != weights:
                raise ValueError(
                    "A detector with a bandwidth sees only changes of level, and those do not "
                    f"tell whether {entry} was counted. Give all jumps between two levels the same "
                    "count, and none to those within one. For photons, leave `bandwidth` out and "
                    "use Record.from_events(…, dead_time=…)."
                )
    in_state: list[list[Weights]] = [[] for _ in level]
    for state, weights in dwells:
        in_state[state] += [weights] if weights else []
    return changes, in_state


def _lagging(model: Model, bandwidth: Quantity) -> Model:
    """The process on pairs of a state and a reading. At the rate `bandwidth` the reading is
    replaced by the level of the state."""
    size = len(model.scheme.states)
    pairs = size * (size if model.levels is None else len(model.levels.labels))
    if pairs > MAX_PAIRS:
        raise ValueError(
            f"{pairs:,} pairs of a state and a reading are past the limit of {MAX_PAIRS:,}. "
            "Group the states into fewer `levels`."
        )
    levels = Levels.of(model)
    # Where the detector errs, a state lends its weights to its likeliest level.
    with jax.ensure_compile_time_eval():
        level = np.asarray(jax.lax.stop_gradient(levels.matrix(model))).argmax(0)
    names = np.array([[f"{state}|{label}" for label in levels.labels] for state in model.states])
    changes, in_state = _reading_weights(model, level)
    entries: list[Entry] = []
    for jump in (entry for entry in model.scheme.families if isinstance(entry, Jump)):
        sources, targets = names[read_family(jump, model.scheme.states, model.reader())[0]]
        families = zip(sources, targets, strict=True)
        for ends in families if len(sources) == 1 else zip(sources.T, targets.T, strict=True):
            entries.append(dataclasses.replace(jump, source=ends[0], target=ends[1], count=0))
    chances = _chances(model, levels)
    for b, shown in enumerate(chances):
        others = [a for a in range(len(chances)) if a != b]
        groups: list[tuple[list[int], Count]]
        groups = [([a], changes[a, b]) for a in others if changes.get((a, b))]
        groups += [([a for a in others if not changes.get((a, b))], 0)]
        for (before, count), (p, states) in itertools.product(groups, shown.items()):
            ends = names[np.ix_(states, before)].ravel(), names[states, b].repeat(len(before))
            entries += [Jump(*ends, bandwidth, count, p)] if before else []
        timed = [in_state[state] for state in np.flatnonzero(level == b)]
        if any(weights != timed[0] for weights in timed):
            raise ValueError(
                f"The states of the level {levels.labels[b]!r} have different Dwell counts, and a "
                "detector cannot tell them apart. Give all of them the same."
            )
        entries += [Dwell(names[:, b], weights) for weights in (timed[0] if timed else ())]
    listed, old = names.ravel().tolist(), model.scheme.states.names
    if isinstance(old, Populations):
        if old.readings:
            raise ValueError("This model already has a detector with a `bandwidth`. Give only one.")
        listed = Populations(old.box, old.codes, levels.labels)
    return model.replace(
        jumps=entries,
        states=listed,
        species=None,
        reachable_from=None,
        initial=_initial(model, names, chances),
        levels=dict(zip(levels.labels, names.T.tolist(), strict=True)),
    )


def _chances(model: Model, levels: Levels) -> Chances:
    """For each level, the states that show it, by the probability with which they do."""
    found: Chances = [{} for _ in levels.labels]
    for shown, members, support in zip(found, levels.members, levels.support(model), strict=True):
        chances, names = {str(state): p for state, p in members}, model.scheme.states.names
        for state in np.flatnonzero(support).tolist():
            shown.setdefault(chances[str(names[state])], []).append(state)
    return found


def _initial(model: Model, names: np.ndarray, chances: Chances) -> Initial:
    """The detector has caught up with a given start."""
    scheme, given = model.scheme, model.scheme.given["initial"]
    if scheme.start != "given":
        return given
    if callable(given):
        levels = Levels.of(model)
        return lambda t, p: (levels.matrix(model.changed(params=p)) * given(t, p)).T.ravel()
    single = scheme.occupied.size == 1 and not scheme.occupation.reads
    values = [1] if single else given.values() if isinstance(given, Mapping) else given
    start = dict(zip(scheme.occupied.tolist(), values, strict=True))

    def product(a: Any, b: Any) -> Any:
        text = isinstance(a, str) or isinstance(b, str)
        return f"({a})*({b})" if text else a * b

    return {
        str(names[state, b]): product(start[state], p)
        for b, shown in enumerate(chances)
        for p, states in shown.items()
        for state in states
        if state in start
    }
