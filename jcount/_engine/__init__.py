"""The engine. Code outside it imports these names, and none of its modules.

A statistic gives `settle` a function of an `Attempt`. That function `launch`es recipes, which `run`
jobs on problems.
"""
# ruff: noqa: F401

from .dispatch import PROPAGATOR, Plan
from .effort import (
    FLOORS,
    MAX_PANELS,
    MAX_POINTS,
    NUMBERS,
    RARE,
    Effort,
    Guards,
    Settings,
    check_solver,
    read_effort,
    read_order,
)
from .equation import series
from .equation.breakpoints import inside, time_rounding
from .equation.rate_scales import PROBES
from .equation.search import form_of, list_cuts, segment_ends
from .errors import REFUSALS, SolveError, check, vouch
from .jobs.absorption import Absorption
from .jobs.cancellation import swing_error
from .jobs.counts import Counts
from .jobs.evolve import Evolve, Start
from .jobs.frozen import Frozen
from .jobs.in_lambda import LOW_ORDER, InLambda
from .jobs.job import Job
from .jobs.long_time import Currents, Limit, Ratios
from .jobs.spectrum import Response, Spectrum
from .jobs.unjudged import Unjudged
from .linalg.solvers import DARK
from .problem import Problem
from .programs import call, compiled
from .report import Method, Report, Status, Want
from .settling.attempt import Attempt
from .settling.guards.asked import Asked, Cumulants
from .settling.guards.guard import Guard, spoilt
from .settling.guards.overflow import blocked_reactions, highest_population, population
from .settling.guards.rounding import guard_dark_states
from .settling.guards.truncation import TRUNCATION, guard_truncation, record_truncation
from .settling.launch import launch, launch_at
from .settling.observed import observed
from .settling.search import Call, Search, Verdict
from .settling.settle import Outcome, settle
from .steppers import recurrence
from .transforms.primitive import run, solves_in
