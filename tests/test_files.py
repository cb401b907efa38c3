"""A file that is being replaced is never lost."""

import os
import stat
import threading

import pytest

from jcount._files import write_file


def test_a_link_is_followed_and_permissions_are_kept(tmp_path):
    target, link = tmp_path / ("a" * 250), tmp_path / "link"
    link.symlink_to(target)
    write_file(link, "old")
    target.chmod(0o640)
    write_file(link, "χ\r\n")
    assert link.is_symlink() and target.read_bytes() == "χ\r\n".encode()
    assert stat.S_IMODE(target.stat().st_mode) == 0o640 and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_leaves_the_old_file(tmp_path, monkeypatch, error):
    def fail(descriptor):
        raise error

    write_file(tmp_path / "a", "old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(error)):
        write_file(tmp_path / "a", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_error_names_the_target(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent/a.csv"):
        write_file(tmp_path / "absent/a.csv", "")


def test_a_pipe_and_an_open_descriptor_are_written_directly(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=write_file, args=(pipe, "new"))
    writer.start()
    assert pipe.read_text() == "new" and pipe.is_fifo()
    writer.join()
    with open(tmp_path / "log", "a") as log:
        print("before", file=log, flush=True)
        write_file(f"/dev/fd/{log.fileno()}", "new\n")
        print("after", file=log)
    assert (tmp_path / "log").read_text().split() == ["before", "new", "after"]
