"""Counting statistics of driven Markov jump processes, in JAX."""

import importlib as _importlib
import typing as _typing

from . import _version

__version__ = _version.VERSION

# Each name is imported at its first use, so a program waits only for what it calls.
_EXPORTS = {
    "_data.observations": "Observations",
    "_data.record": "Record",
    "_engine": "SolveError",
    "_fit.estimates": "Estimate",
    "_fit.fit": "fit",
    "_model.work": "with_work",
    "_statistics.optics": "correlation emission_spectrum",
    "_fit.profile": "Profile",
    "_likelihood.decoding": "Decoded decode",
    "_statistics.time_covariance": "time_covariance",
    "_fit.log_likelihood": "log_likelihood",
    "_fit.prediction": "predict",
    "_fit.result": "Fit",
    "_model.detector": "with_detector",
    "_model.entropy": "with_entropy",
    "_model.jumps": "Collapse Dwell Homodyne Jump Reaction",
    "_model.model": "Model QuantumModel",
    "_model.terms.drives": "Piecewise Pulse Sampled",
    "_plain.taylor": "Taylor",
    "_statistics.adiabatic": "Adiabatic adiabatic",
    "_statistics.waiting.correlation": "g2",
    "_statistics.distributions.distribution": "Distribution JointDistribution distribution",
    "_statistics.distributions.generating": "generating_function tilted_generator",
    "_statistics.joint": "JointCumulants joint_cumulants",
    "_statistics.distributions.large_deviations": "rate_function scgf",
    "_statistics.long_time": "LongTime long_time",
    "_statistics.waiting.passage": "Passage first_passage waiting_times",
    "_statistics.waiting.passage_moments": (
        "PassageMoments first_passage_moments waiting_time_moments"
    ),
    "_statistics.sampling.path": "Trajectory",
    "_statistics.sampling.simulate": "simulate trajectory",
    "_statistics.species.snapshot": "Snapshot snapshot",
    "_statistics.solve": "Statistics solve",
    "_statistics.spectrum": "noise_spectrum",
    "_statistics.species.truncation": "truncation",
    "_sweep.sweep": "sweep",
}
_MODULES = "examples", "plot"
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names.split()}

if _typing.TYPE_CHECKING:  # the same names, for editors and type checkers
    from . import examples as examples
    from . import plot as plot
    from ._data.observations import Observations as Observations
    from ._data.record import Record as Record
    from ._engine import SolveError as SolveError
    from ._fit.estimates import Estimate as Estimate
    from ._fit.fit import fit as fit
    from ._fit.log_likelihood import log_likelihood as log_likelihood
    from ._fit.prediction import predict as predict
    from ._fit.profile import Profile as Profile
    from ._fit.result import Fit as Fit
    from ._likelihood.decoding import Decoded as Decoded
    from ._likelihood.decoding import decode as decode
    from ._model.detector import with_detector as with_detector
    from ._model.entropy import with_entropy as with_entropy
    from ._model.jumps import Collapse as Collapse
    from ._model.jumps import Dwell as Dwell
    from ._model.jumps import Homodyne as Homodyne
    from ._model.jumps import Jump as Jump
    from ._model.jumps import Reaction as Reaction
    from ._model.model import Model as Model
    from ._model.model import QuantumModel as QuantumModel
    from ._model.terms.drives import Piecewise as Piecewise
    from ._model.terms.drives import Pulse as Pulse
    from ._model.terms.drives import Sampled as Sampled
    from ._model.work import with_work as with_work
    from ._plain.taylor import Taylor as Taylor
    from ._statistics.adiabatic import Adiabatic as Adiabatic
    from ._statistics.adiabatic import adiabatic as adiabatic
    from ._statistics.distributions.distribution import Distribution as Distribution
    from ._statistics.distributions.distribution import JointDistribution as JointDistribution
    from ._statistics.distributions.distribution import distribution as distribution
    from ._statistics.distributions.generating import generating_function as generating_function
    from ._statistics.distributions.generating import tilted_generator as tilted_generator
    from ._statistics.distributions.large_deviations import rate_function as rate_function
    from ._statistics.distributions.large_deviations import scgf as scgf
    from ._statistics.joint import JointCumulants as JointCumulants
    from ._statistics.joint import joint_cumulants as joint_cumulants
    from ._statistics.long_time import LongTime as LongTime
    from ._statistics.long_time import long_time as long_time
    from ._statistics.optics import correlation as correlation
    from ._statistics.optics import emission_spectrum as emission_spectrum
    from ._statistics.sampling.path import Trajectory as Trajectory
    from ._statistics.sampling.simulate import simulate as simulate
    from ._statistics.sampling.simulate import trajectory as trajectory
    from ._statistics.solve import Statistics as Statistics
    from ._statistics.solve import solve as solve
    from ._statistics.species.snapshot import Snapshot as Snapshot
    from ._statistics.species.snapshot import snapshot as snapshot
    from ._statistics.species.truncation import truncation as truncation
    from ._statistics.spectrum import noise_spectrum as noise_spectrum
    from ._statistics.time_covariance import time_covariance as time_covariance
    from ._statistics.waiting.correlation import g2 as g2
    from ._statistics.waiting.passage import Passage as Passage
    from ._statistics.waiting.passage import first_passage as first_passage
    from ._statistics.waiting.passage import waiting_times as waiting_times
    from ._statistics.waiting.passage_moments import PassageMoments as PassageMoments
    from ._statistics.waiting.passage_moments import first_passage_moments as first_passage_moments
    from ._statistics.waiting.passage_moments import waiting_time_moments as waiting_time_moments
    from ._sweep.sweep import sweep as sweep
else:
    __all__ = sorted([*_HOMES, *_MODULES, "__version__"])

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _importlib.import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
