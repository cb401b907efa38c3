"""Counting statistics of driven Markov jump processes, in JAX."""

from . import examples, plot
from ._data.observations import Observations
from ._data.record import Record
from ._engine.errors import SolveError
from ._fit.fit import fit
from ._fit.log_likelihood import log_likelihood
from ._fit.prediction import predict
from ._fit.result import Fit
from ._model.detector import with_detector
from ._model.entropy import with_entropy
from ._model.jumps import Dwell, Jump
from ._model.model import Model
from ._model.terms.drives import Piecewise, Pulse, Sampled
from ._statistics.adiabatic import Adiabatic, adiabatic
from ._statistics.distribution import Distribution, distribution
from ._statistics.generating import generating_function, tilted_generator
from ._statistics.joint import JointCumulants, joint_cumulants
from ._statistics.large_deviations import rate_function, scgf
from ._statistics.long_time import LongTime, long_time
from ._statistics.passage import Passage, first_passage, waiting_times
from ._statistics.path import Trajectory
from ._statistics.simulate import simulate, trajectory
from ._statistics.solve import Statistics, solve
from ._statistics.spectrum import noise_spectrum
from ._sweep.sweep import sweep
from ._version import VERSION as __version__

__all__ = [
    "Adiabatic",
    "Distribution",
    "Dwell",
    "Fit",
    "JointCumulants",
    "Jump",
    "LongTime",
    "Model",
    "Observations",
    "Passage",
    "Piecewise",
    "Pulse",
    "Record",
    "Sampled",
    "SolveError",
    "Statistics",
    "Trajectory",
    "__version__",
    "adiabatic",
    "distribution",
    "examples",
    "first_passage",
    "fit",
    "generating_function",
    "joint_cumulants",
    "log_likelihood",
    "long_time",
    "noise_spectrum",
    "plot",
    "predict",
    "rate_function",
    "scgf",
    "simulate",
    "solve",
    "sweep",
    "tilted_generator",
    "trajectory",
    "waiting_times",
    "with_detector",
    "with_entropy",
]
