"""What a fit minimises."""

from .._data.observations import Observations
from .._data.record import Record
from .._model.model import Model
from .least_squares import LeastSquares
from .maximum_likelihood import MaximumLikelihood
from .optimisation.bounds import Shapes
from .setup import Setup

Objective = LeastSquares | MaximumLikelihood


def objective_of(
    models: list[Model], data: list[Observations] | list[list[Record]], shapes: Shapes, setup: Setup
) -> Objective:
    kind: type = LeastSquares if isinstance(data[0], Observations) else MaximumLikelihood
    return kind(models, data, shapes, setup)
