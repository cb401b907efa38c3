"""Text files in the encodings that people save them in."""

import codecs
import re
from unicodedata import normalize

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Each writes μ in its own way. Those with two bytes to a letter come first, as the surer match.
CODE_PAGES = "cp932", "gbk", "cp949", "cp950", "cp1253", "cp850"
HEAD_BYTES = 100_000  # enough to hold the titles and the header
_MICROSECONDS = re.compile(r"(?<![^\W\d_])μs(?:ecs?)?\b")


def _encoding(data: bytes) -> str:
    for mark, name in MARKS:
        if data.startswith(mark):
            return name
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if even + odd > len(data[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if data.isascii():
        return "utf-8"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and on all units but μs. Names are checked where they matter.
        western = "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) else "cp1252"
        for name in (western, *CODE_PAGES):
            if _MICROSECONDS.search(normalize("NFKC", data[:HEAD_BYTES].decode(name, "replace"))):
                return name
        return western
    return "utf-8"


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """A text in UTF-8 with plain line ends, and whether its code page was a guess."""
    name = encoding or _encoding(data)
    if name != "utf-8" or not data.isascii():
        try:
            text = normalize("NFC", data.decode(name))  # macOS keeps accents apart from letters
            data = text.replace("\ufeff", "").replace("\u200b", "").encode()
        except LookupError:
            raise ValueError(f"Unknown encoding {name!r}. Give one such as 'cp1252'.") from None
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            cause = f"Line {line} is not {name} text. Give the right `encoding`."
            raise ValueError(cause) from None
    if b"\0" in data:
        raise ValueError("It is not text. Save it as plain text in UTF-8.")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a"), not encoding and not name.startswith("utf")


def decode(data: bytes, encoding: str | None) -> tuple[list[str], bool]:
    """The lines of a text, and whether its code page was a guess."""
    data, guessed = to_utf8(data, encoding)
    return data.decode().split("\n"), guessed
