"""The flags of `fit` give the records and curves that they describe. Nothing is fitted here."""

from pathlib import Path

import pytest

from jcount._cli import data, inputs
from jcount._cli.parser import parser

SPECIES = """
species = {N = 3, C = 3}
reactions = [{equation = "-> N", rate = 1}, {equation = "N -> C", rate = "N"}]
"""


@pytest.fixture
def read(run):
    def read(text, flags, model="m.toml"):
        Path("a.csv").write_text(text)
        options = parser().parse_args(f"fit {model} a.csv --free k {flags}".split())
        return data.read(options, inputs.model(model, []))

    return read


def test_waits_exact_levels_and_several_species(read):
    (([waits], _),) = read("wait\n0.5\n2\n", "--record waits --shortest 0.1 --longest 3")
    assert waits.times.tolist() == [0.5, 2] and waits.window == (0.1, 3)
    flags = "--record samples --levels 0=0 2=2 9=0,1 --exact 2"
    (([samples], _),) = read("t,state\n0,0\n1,9\n2.5,2\n", flags, "double_dot")
    assert list(map(str, samples.exact)) == ["2"]
    assert [len(members) for members in samples.levels.members] == [1, 1, 2]
    Path("s.toml").write_text(SPECIES)
    (([cells], _),) = read("t,C,N\n1,0,2\n1,1,3\n", "--record snapshots --of N C", "s.toml")
    assert cells.values.tolist() == [[2, 0], [3, 1]]


def curves(parts):
    found = [(part._estimate.measurement, part.values.tolist(), given) for part, given in parts]
    return [(c.x.tolist(), values, c.options, given) for c, values, given in found]


@pytest.mark.filterwarnings("ignore:1 rows are left out")
def test_a_swept_curve_gives_its_conditions(read):
    text = "omega,omega_value,spectrum,d(spectrum)/d(R),ok\n1,0,5,1,True\n2,0,6,1,True\n"
    assert curves(read(text + "3,0,nan,nan,False\n", "--curve spectrum", "pump")) == [
        ([0], [5], {"counter": None}, {"omega": 1}),
        ([0], [6], {"counter": None}, {"omega": 2}),
    ]


@pytest.mark.filterwarnings("ignore:1 rows are left out")
def test_the_derivatives_of_a_sweep_are_not_read_as_statistics(read):
    text = "k,current,d(current)/d(k),ok\n1,0.75,0.5,True\n-1,nan,nan,False\n"
    ((part, given),) = read(text, "")
    assert (part.values.tolist(), given) == ([0.75], {"k": 1})


def test_a_curve_for_each_time(read):
    assert curves(read("t,tau,g2\n1,0,0\n1,2,0.5\n3,2,0.75\n", "--curve g2")) == [
        ([0, 2], [0, 0.5], {"counters": None, "after": 1}, {}),
        ([2], [0.75], {"counters": None, "after": 3}, {}),
    ]
    text = "n,density\n0,0.25\n0.5,0.5\n"
    assert curves(read(text, "--curve distribution --ts 2 --resolution 0.5")) == [
        ([0, 0.5], [0.25, 0.5], {"counter": None, "resolution": 0.5, "t": 2}, {})
    ]
    for flags, message in ("--ts 2", "`resolution`"), ("--resolution 1", "needs one time"):
        with pytest.raises(ValueError, match=message):
            read(text, f"--curve distribution {flags}")
