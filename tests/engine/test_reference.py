"""Values from propagators multiplied in 100-digit arithmetic, with default options."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import assert_cumulants

import jcount as jc

CASES = json.loads((Path(__file__).parents[1] / "reference.json").read_text())
QUICK = {case["topic"]: case["name"] for case in reversed(CASES)}  # the first of each topic


def marked(case):
    marks = [] if QUICK[case["topic"]] == case["name"] else [pytest.mark.slow]
    return pytest.param(case, id=f"{case['topic']}: {case['name']}", marks=marks)


@pytest.mark.parametrize("case", list(map(marked, CASES)))
def test_case(case):
    arguments, order = dict(case["model"]), case["order"]
    model = jc.Model([jc.Jump(*jump) for jump in arguments.pop("jumps")], **arguments)
    if "cumulant_rates" in case:
        assert_cumulants(jc.long_time(model, order).cumulant_rates, case["cumulant_rates"])
    elif "d_cumulants" in case:
        slopes = jax.jacfwd(lambda m: jc.solve(m, case["ts"][0], order).cumulants)(model)
        assert_allclose(slopes.params[case["parameter"]], case["d_cumulants"], 1e-5, 1e-7)
    else:
        stats = jc.solve(model, case["ts"], order)
        assert_cumulants(stats.cumulants, case["cumulants"])
        if "moments" in case:
            assert_cumulants(stats.moments, np.array(case["moments"]))
