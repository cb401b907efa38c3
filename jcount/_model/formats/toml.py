"""The text of a model file, as a dictionary."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..._text import decode

MAX_BYTES = 2_000_000
MAX_NESTING = 20


def read(path: Path) -> dict[str, Any]:
    """Parse a TOML file in any Unicode encoding."""
    if not path.is_file():
        raise ValueError("It is not a file." if path.exists() else "There is no such file.")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"It is past the limit of {MAX_BYTES / 1e6:g} MB. Build a large model in Python, from "
            "array families of jumps."
        )
    lines, guessed = decode(path.read_bytes(), None)
    text = "\n".join(lines)
    # The parser's time grows as the square of a key's length in parts.
    if re.search(rf"""^[ \t\[]*(?:[^.=#\n]*\.){{{MAX_NESTING}}}""", _outside_arrays(text), re.M):
        raise ValueError(f"A key has more than {MAX_NESTING} parts.")
    try:
        found = tomllib.loads(text)
    except RecursionError:
        raise ValueError("Its brackets nest too deeply.") from None
    except ValueError as error:
        hint = " Write text in straight quotes, and numbers with a decimal point."
        raise ValueError(f"It is not valid TOML: {error}.{hint}") from None
    if guessed and not repr(found).isascii():
        raise ValueError("It is not UTF-8, so its names may be garbled. Save it as UTF-8.")
    return found


def _outside_arrays(text: str) -> str:
    """`text` with each item of a list or inline table on its own line."""
    return re.sub(r"[,{]", "\n", re.sub(r""""(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|#.*""", "x", text))
