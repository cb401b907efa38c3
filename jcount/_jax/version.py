"""Which tuning this version of JAX gets. One that has not been tested gets none."""

import os

import jax

# The tuning edits traced programs and their lowering, which any release may change.
TESTED = ((0, 10), (0, 12))
FUSED = ((0, 10),)  # the mark can abort: 0.11 cannot lower it, and 0.12 hardly needs it
ON, OFF = ("1", "on", "true", "yes"), ("0", "off", "false", "no")


def is_tuned() -> bool:
    """Whether programs get barriers, rewrites and compiler options."""
    return jax.__version_info__[:2] in TESTED


def is_fused() -> bool:
    """Whether loops get the fusion mark. JCOUNT_FUSE overrides the default of a tested JAX."""
    given = os.environ.get("JCOUNT_FUSE", "")
    if given.lower() not in ("", *ON, *OFF):
        raise ValueError(
            f"JCOUNT_FUSE is {given!r}. Set it to one of {', '.join(ON + OFF)}, or leave it unset."
        )
    return is_tuned() and (given.lower() in ON if given else jax.__version_info__[:2] in FUSED)
