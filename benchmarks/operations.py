"""The arithmetic in one point of the standard sweep, beside what this processor can do."""

import diffrax
import jax
import numpy as np
from common import AXES, T, race

import jcount as jc
from jcount._engine.effort import Effort
from jcount._engine.equation.generator import Generator, Instant
from jcount._engine.jobs.evolve import Evolve
from jcount._engine.lanes import Lanes, Mode
from jcount._engine.problem import Problem
from jcount._engine.steppers import dopri8
from jcount._jax.context import take_apart

TRIGONOMETRY = 36  # operations in one polynomial sine or cosine, with its argument
CONTROL = 150  # about, in the error norm and the choice of the next step

pump = jc.examples.pump()
leaves, layout = take_apart(Problem(pump))
tables = Evolve(3, 0, Effort()).tables(pump.scheme)
generator = Generator(
    Lanes(Effort(), 0, tables, layout, leaves, (False, False), 1, Mode()), 1.0, 4
)
field = jax.make_jaxpr(lambda r, psi: generator.field(Instant(r, None), psi))(
    np.ones((3, 1)), np.ones((4, 2, 1))
)
equation = sum(e.primitive.name in ("add", "sub", "mul", "div", "neg") for e in field.eqns)
tableau, stages = diffrax.Dopri8.tableau, dopri8.STAGES
sums = 2 * 8 * sum(map(np.count_nonzero, tableau.a_lower[: stages - 1]))
sums += 2 * 12 * np.count_nonzero([tableau.b_sol, tableau.b_error])
step = stages * (equation + 2 * TRIGONOMETRY) + sums + CONTROL


def sweep():
    return jc.sweep(lambda m: (found := jc.solve(m, T, 3), found.steps), pump, AXES, progress=False)


matrix, steps = np.ones((2000, 2000)), float(sweep().value_1.mean())
(seconds,), (product,) = race([sweep]), race([lambda: matrix @ matrix])
rate, peak = step * steps * 1e4 / seconds / 1e9, 2 * 2000**3 / product / 1e9
print(
    f"{equation} operations in the equation, {step} in a step, {steps:.1f} steps: "
    f"{step * steps:,.0f} a point"
)
print(
    f"{rate:.1f} GFLOP/s, which is {rate / peak:.0%} of the {peak:.0f} GFLOP/s of a large matrix "
    f"product"
)
