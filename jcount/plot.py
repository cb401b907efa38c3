"""Figures. Each function draws on the `ax` that it is given, or on a new one, and returns it.

matplotlib is loaded at the first call.
"""

from ._plot.axes import panels
from ._plot.curves import statistics
from ._plot.distributions import distribution
from ._plot.fits import fit, residuals
from ._plot.functions import (
    correlation,
    emission_spectrum,
    g2,
    rate_function,
    spectrum,
    waiting_times,
)
from ._plot.graph import model
from ._plot.inference import path, profile
from ._plot.sweeps import heatmap, lines, sweep

__all__ = [
    "correlation",
    "distribution",
    "emission_spectrum",
    "fit",
    "g2",
    "heatmap",
    "lines",
    "model",
    "panels",
    "path",
    "profile",
    "rate_function",
    "residuals",
    "spectrum",
    "statistics",
    "sweep",
    "waiting_times",
]
