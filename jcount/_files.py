"""Writing a file so that a failure leaves the old one."""

import errno
import os
import secrets
import shutil
from pathlib import Path

DESCRIPTORS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/")


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a pipe, a device or an open descriptor, which cannot be replaced."""
    special = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    return special or os.path.abspath(path).startswith(DESCRIPTORS)


def write_file(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write beside `path` and then rename. Text is written as UTF-8, with its own line ends.

    A file keeps its permissions, and a link is followed. A pipe or a device is written directly.
    """
    data, given = content.encode() if isinstance(content, str) else content, Path(path).expanduser()
    if is_stream(given):
        with open(given, "ab") as stream:  # the shell may have sent other output to the same place
            stream.write(data)
        return
    target = Path(os.path.realpath(given))
    draft = target.with_name(f".jcount-{secrets.token_hex(8)}")
    try:
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        with open(draft, "xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())  # or a power cut could leave the new name on an empty file
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()
