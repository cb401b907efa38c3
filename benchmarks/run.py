"""Every comparison, each in a fresh process: python benchmarks/run.py [NAME …]."""

import os
import platform
import subprocess
import sys
from importlib import metadata
from pathlib import Path

NAMES = (
    "first_call sweeps taylor work_precision latency stiff long large many_points "
    "gradient_cost fit_speed calibration record_calibration likelihoods reading reactions species "
    "quantum everyday signals paper accuracy identities"
).split()


def main():
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    names = [line.split(":")[1].strip() for line in text.splitlines() if "model name" in line]
    vectors = [flag for flag in ("avx2", "avx512f") if flag in text]
    print(
        *names[:1] or [platform.processor()], *vectors, f"× {os.cpu_count()}, {platform.system()}"
    )
    packages = ("jcount", "jax", "diffrax", "scipy", "numba", "heyoka", "qutip")
    print(
        f"Python {platform.python_version()}",
        *(f"{p} {metadata.version(p)}" for p in packages),
        sep=", ",
    )
    failed = False
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        failed |= bool(
            subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")]).returncode
        )
    return failed


if __name__ == "__main__":
    sys.exit(main())
