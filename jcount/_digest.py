"""Hashes that identify a model or a program."""

import hashlib
import re
import secrets

import numpy as np

_PROCESS = secrets.token_hex(16)
_SUFFIX = re.compile("@local-[0-9a-f]{32}")


def digest(*parts: object) -> str:
    """A hash of strings and arrays that is the same in every process.

    If a part holds the name of a `local` object, the hash ends in such a name too.
    """
    state, objects = hashlib.sha256(), []
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            objects += _SUFFIX.findall(text := repr(part))
            state.update(portable(text).encode())
        state.update(b"\0")
    return state.hexdigest()[:32] + (local(*objects) if objects else "")


def local(*addresses: object) -> str:
    """A name for Python objects that cannot be hashed. No other process gives the same."""
    return "@local-" + hashlib.sha256(repr((_PROCESS, addresses)).encode()).hexdigest()[:32]


def portable(key: str) -> str:
    """The part of a hash that another process can reproduce."""
    return _SUFFIX.sub("", key)
