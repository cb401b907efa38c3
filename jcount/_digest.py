"""Hashes that identify a model or a program."""

import hashlib

import numpy as np


def digest(*parts: object) -> str:
    """A hash of strings and arrays that is the same in every process."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            state.update(repr(part).encode())
        state.update(b"\0")
    return state.hexdigest()[:32]
