"""The text of a model file, as a dictionary and back."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..._text import decode

MAX_BYTES = 2_000_000
MAX_NESTING = 20
# A string that is never closed matches too, or the search would start again at each quote in it.
STRINGS_AND_COMMENTS = re.compile(
    r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'
    r"|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#.*"
)


def read(path: Path) -> dict[str, object]:
    """Parse a TOML file in any Unicode encoding."""
    if not path.is_file():
        raise ValueError("It is not a file." if path.exists() else "There is no such file.")
    _require_size(path.stat().st_size)
    lines, guessed = decode(path.read_bytes(), None)
    found = loads("\n".join(lines))
    if guessed and not repr(found).isascii():
        raise ValueError("It is not UTF-8, so its names may be garbled. Save it as UTF-8.")
    return found


def _require_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"It is past the limit of {MAX_BYTES / 1e6:g} MB. Build a large model from reactions, "
            "or in Python from array families of jumps."
        )


def loads(text: str) -> dict[str, object]:
    """Parse the text of a TOML file."""
    # The parser's time grows as the square of a key's length in parts.
    if re.search(rf"""^[ \t\[]*(?:[^.=#\n]*\.){{{MAX_NESTING}}}""", _outside_arrays(text), re.M):
        raise ValueError(f"A key has more than {MAX_NESTING} parts.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("Its brackets nest too deeply.") from None
    except ValueError as error:
        hint = " Write text in straight quotes, and numbers with a decimal point."
        raise ValueError(f"It is not valid TOML: {error}.{hint}") from None


def _outside_arrays(text: str) -> str:
    """`text` with each item of a list or inline table on its own line."""
    return re.sub(r"[,{]", "\n", STRINGS_AND_COMMENTS.sub("x", text))


def dumps(description: dict[str, Any]) -> str:
    """The text of a dictionary of numbers, strings, lists and such dictionaries."""
    top, tables = [], []
    for key, value in description.items():
        if key in ("params", "species"):
            tables += ["", f"[{key}]", *_pairs(value)] if value else []
        elif key in ("jumps", "reactions", "dwells", "hamiltonian", "collapses"):
            tables += [line for entry in value for line in ("", f"[[{key}]]", *_pairs(entry))]
        else:
            top += _pairs({key: value})
    text = "\n".join([*top, *tables, ""])
    _require_size(len(text.encode()))
    return text


def _pairs(table: dict[str, object]) -> list[str]:
    keys = (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _written(key) for key in table)
    return [f"{key} = {_written(value)}" for key, value in zip(keys, table.values(), strict=True)]


def _written(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pairs(value)) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_written, value)) + "]"
    if not isinstance(value, str):
        return repr(value)
    text = value.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text) + '"'
