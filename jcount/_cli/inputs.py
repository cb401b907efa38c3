"""From the words of a command to models and numbers."""

import inspect
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .. import examples
from .._engine import MAX_POINTS
from .._fit.result import Fit
from .._model.model import Model
from .._model.names import unknown
from .._warn import warn
from .parser import instant

MAX_VALUES = 10_000_000


def number(text: str, what: str) -> float:
    if isinstance(value := instant(text), str) or math.isnan(value):
        raise ValueError(f"{what} holds {text!r}, which is not a number with a decimal point.")
    return float(value)


def values(words: Sequence[str], what: str) -> np.ndarray:
    """Numbers, and ranges START:STOP:COUNT or START:STOP:COUNT:log, between commas or spaces."""
    found: list[ArrayLike] = []
    for word in ",".join(words).split(","):
        parts = word.removesuffix(":log").split(":")
        start, *rest = (number(part, what) for part in parts)
        logarithmic = word.endswith(":log")
        if not rest and not logarithmic:
            found.append([start])
        elif len(rest) != 2 or rest[1] % 1 or not 1 <= rest[1] <= MAX_VALUES:
            raise ValueError(
                f"{what} holds {word!r}. A range is START:STOP:COUNT, COUNT ≤ {MAX_VALUES:,}."
            )
        elif not np.isfinite([start, rest[0]]).all() or (logarithmic and start * rest[0] <= 0):
            raise ValueError(
                f"{what} holds {word!r}. Its ends must be finite, and for log of one sign."
            )
        else:
            spaced = np.geomspace if logarithmic else np.linspace
            found.append(spaced(start, rest[0], int(rest[1])))
    return np.concatenate(found)


def named(words: Sequence[str], flag: str, optional: bool = False) -> dict[str, str]:
    """NAME=TEXT pairs."""
    pairs = [word.partition("=") for word in words]
    for word, (_, _, text) in zip(words, pairs, strict=True):
        if not text and not optional:
            raise ValueError(f"{flag} {word} has no value. Write {flag} NAME=VALUE.")
    found = {name.strip(): text for name, _, text in pairs}
    if len(found) < len(pairs):
        raise ValueError(f"{flag} gives a name twice. Give each once.")
    return found


def lists(words: Sequence[str], flag: str) -> dict[str, np.ndarray]:
    """NAME=VALUES pairs."""
    return {name: values([text], flag) for name, text in named(words, flag).items()}


def counts(text: str) -> np.ndarray:
    """LOW:HIGH, with both ends."""
    ends = re.fullmatch(r"\s*(-?\d{1,15}):(-?\d{1,15})", text)
    if not ends or not 0 <= int(ends[2]) - int(ends[1]) < MAX_POINTS:
        raise ValueError(f"--n is {text!r}. Give LOW:HIGH, for at most {MAX_POINTS:,} integers.")
    return np.arange(int(ends[1]), int(ends[2]) + 1)


def free(words: Sequence[str]) -> dict[str, list[float | None] | None]:
    """NAME or NAME=LOW:HIGH, where an end may be left empty."""
    return {
        name: [number(end, "--free") if end else None for end in text.split(":")] if text else None
        for name, text in named(",".join(words).split(","), "--free", optional=True).items()
    }


def priors(words: Sequence[str]) -> dict[str, list[float]]:
    """NAME=MEAN:SD pairs."""
    found = {name: text.split(":") for name, text in named(words, "--priors").items()}
    for name, parts in found.items():
        if len(parts) != 2:
            raise ValueError(f"--priors gives {name} as {':'.join(parts)!r}. Write {name}=MEAN:SD.")
    return {name: [number(x, "--priors") for x in parts] for name, parts in found.items()}


def model(name: str, settings: Sequence[str]) -> Model:
    """A model file, a saved fit or an example, with the parameters of `--set`."""
    given = {key: number(text, "--set") for key, text in named(settings, "--set").items()}
    example = name.replace("-", "_")
    if Path(name).is_file() or "." in name or os.sep in name:
        return _from_file(name, given).with_params(**given)
    if example not in examples.__all__:
        raise unknown("example", name, examples.__all__)
    build = getattr(examples, example)
    # A size, such as the number of sites, is an argument of the example and not a parameter.
    arguments = inspect.signature(build).parameters
    sizes = {key for key, part in arguments.items() if part.annotation is not float}
    chosen = {key: given.pop(key) for key in sizes & given.keys()}
    built = build(**{key: int(x) if x % 1 == 0 else x for key, x in chosen.items()})
    return built.with_params(**given)


def _from_file(name: str, given: Mapping[str, float]) -> Model:
    path = Path(name).expanduser()
    if not path.is_file() or np.fromfile(path, "S1", 1).tolist() != [b"{"]:  # no TOML begins so
        return Model.from_file(name)
    found = Fit.load(name)
    if not found.converged or found.unidentified:
        warn(f"The fit in {name} did not converge, or left a parameter undetermined.")
    for key, x in ((k, x) for k, x in found.model.params.items() if k not in given):
        if any(other and np.any(other.params.get(key, x) != x) for other in found.models):
            warn(f"In {name}, {key} varies by condition. Unless you give it, it is the first: {x}.")
    return found.model


def check_outputs(outputs: Sequence[str], inputs: Sequence[str]) -> None:
    """Refuse, before any work, a file that cannot be written or that would replace another."""
    seen = {Path(name).resolve() for name in inputs if Path(name).is_file()}
    for path in map(Path, outputs):
        if path.is_dir() or not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
            raise ValueError(f"Cannot write {path}. Give a file in a folder that exists.")
        if path.resolve() in seen:
            raise ValueError(f"{path} is already used by this command. Give another name.")
        seen.add(path.resolve())
