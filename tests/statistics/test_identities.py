"""The quick part of the benchmark of identities."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_no_identity_is_broken():
    script = Path(__file__).parents[2] / "benchmarks/identities.py"
    run = subprocess.run([sys.executable, script, "--quick"], capture_output=True, text=True)
    assert "\nall " in run.stdout, run.stderr
    right, refused, wrong = map(int, run.stdout.splitlines()[-1].split()[1:4])
    assert wrong == 0 and refused < 0.02 * (right + refused), run.stdout
