import numpy as np
import pytest

from jcount import cli

FILE = """
params = {"=k" = 1, k = 1}
jumps = [
    {source = "$a", target = "$b$", rate = "k"},
    {source = "$b$", target = "$a", rate = 3, count = 1},
]
"""


@pytest.fixture
def run(tmp_path, in_tmp_path, capsys):
    """Run a command beside the model m.toml, and give its status, output and errors."""
    (tmp_path / "m.toml").write_text(FILE)

    def run(line):
        try:
            status = cli.main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def printed(run):
    """Run a command, and give the columns of the table that it prints."""

    def printed(line):
        status, out, err = run(line)
        assert status == 0, err
        head, *rows = map(str.split, out.splitlines())
        return dict(zip(head, np.array(rows, float).T, strict=True))

    return printed
