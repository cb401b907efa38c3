"""Ready models, as functions of their parameters."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._model.jumps import Collapse, Dwell, Jump, Reaction
from ._model.model import Model, QuantumModel

__all__ = [
    "blinking_emitter",
    "coherent_double_dot",
    "double_dot",
    "exclusion_process",
    "gene",
    "interacting_dots",
    "kinesin",
    "michaelis_menten",
    "photon_source",
    "pump",
    "resonance_fluorescence",
    "single_level",
    "spin_blockade",
]

MAX_SITES = 24
# Operators of a two-level atom, whose level 0 is the ground state.
_LOWER, _HALF_X, _EXCITED = np.eye(2, k=1), (1 - np.eye(2)) / 2, np.diag([0.0, 1.0])
_HALF_Z = np.diag([0.5, -0.5])


def pump(R: float = 0.5, omega: float = 4.0) -> Model:
    """Ohkubo and Eggel's pump: one site between two reservoirs, started empty.

    The reservoirs fill it a quarter period apart. The count is the net flow into the second.
    """
    jumps = [
        Jump("empty", "filled", "1 + R*cos(omega*t)"),
        Jump("filled", "empty", 1.0),
        Jump("filled", "empty", 1.0, count=+1),
        Jump("empty", "filled", "1 + R*sin(omega*t)", count=-1),
    ]
    return Model(jumps, {"R": R, "omega": omega}, initial="empty", period="2*pi/omega")


def single_level(k_in: float = 0.1, k_out: float = 0.5) -> Model:
    """A quantum dot at high bias. The count is of the electrons that leave."""
    jumps = [Jump("empty", "filled", "k_in"), Jump("filled", "empty", "k_out", count=1)]
    return Model(jumps, {"k_in": k_in, "k_out": k_out})


def blinking_emitter(
    k_off: float = 0.3, k_on: float = 0.7, bright: float = 5.0, dim: float = 1.0
) -> Model:
    """An emitter that switches between two rates of photons, which are counted."""
    jumps = [
        Jump("bright", "dim", "k_off"),
        Jump("dim", "bright", "k_on"),
        Jump("bright", "bright", "bright", count=1),
        Jump("dim", "dim", "dim", count=1),
    ]
    return Model(jumps, {"k_off": k_off, "k_on": k_on, "bright": bright, "dim": dim})


def double_dot(
    k01: float = 2.0,
    k10: float = 12.0,
    k12: float = 3.0,
    k21: float = 4.0,
    k20: float = 12.0,
    k02: float = 14.0,
    detailed: bool = False,
) -> Model:
    """Two dots in series that hold one electron at most: none (0), in the first (1) or second (2).

    `kij` is the rate i → j. The count is the net number of jumps 2 → 1. With `detailed` there is
    instead a counter "ij" for each jump, and "time i" for the time spent in each state.
    """
    params = {"k01": k01, "k10": k10, "k12": k12, "k21": k21, "k20": k20, "k02": k02}
    net = {"k21": 1, "k12": -1}
    jumps: list[Jump | Dwell] = [
        Jump(int(k[1]), int(k[2]), k, {k[1:]: 1} if detailed else net.get(k, 0)) for k in params
    ]
    return Model(jumps + [Dwell(i, {f"time {i}": 1}) for i in range(3 * detailed)], params)


def michaelis_menten(
    substrate: float = 1.0, k_on: float = 10.0, k_off: float = 5.0, k_cat: float = 2.0
) -> Model:
    """One enzyme molecule, E + S ⇌ ES → E + P. The count is of the products."""
    jumps = [
        Jump("E", "ES", "k_on*substrate"),
        Jump("ES", "E", "k_off"),
        Jump("ES", "E", "k_cat", count=1),
    ]
    return Model(jumps, {"substrate": substrate, "k_on": k_on, "k_off": k_off, "k_cat": k_cat})


def kinesin(k_step: float = 3e5, k_back: float = 0.24, k_bind: float = 2.0) -> Model:
    """A four-state scheme of the motor, with rates per second that span 16 decades.

    The count is the net number of forward steps.
    """
    jumps = [
        Jump("1", "3", "k_step", count=1),
        Jump("3", "1", "k_back", count=-1),
        Jump(["1", "3"], ["2", "4"], 49.315168),
        Jump(["2", "4"], ["1", "3"], 2.51608e-6),
        Jump("3", "2", 6.4e-11),
        Jump("1", "4", 100.0),
        Jump(["2", "4"], ["3", "1"], "k_bind"),
    ]
    params = {"k_step": k_step, "k_back": k_back, "k_bind": k_bind}
    return Model(jumps, params, states=["1", "2", "3", "4"])


def gene(
    k: float = 2.0,
    a: float = 0.0,
    w: float = 1.0,
    b: float = 5.0,
    g: float = 0.25,
    max_M: int = 20,
    max_P: int = 200,
) -> Model:
    """A gene, started with no mRNA `M` and no protein `P`. The count is of the proteins made.

    Transcription has the rate k (1 + a sin wt), and the unit of time is the lifetime of an mRNA.
    """
    reactions = [
        Reaction("-> M", "k*(1 + a*sin(w*t))"),
        Reaction("M ->", "M"),
        Reaction("M -> M + P", "b*M", count=1),
        Reaction("P ->", "g*P"),
    ]
    species, params = {"M": max_M, "P": max_P}, {"k": k, "a": a, "w": w, "b": b, "g": g}
    return Model.from_reactions(reactions, species, params, {"M": 0, "P": 0}, "2*pi/w")


def interacting_dots(
    e1: float = 0.0, e2: float = 0.0, U: float = 2.0, V1: float = 4.0, V2: float = 0.0
) -> Model:
    """Two dots side by side, whose electrons repel each other with the energy `U`, in units of kT.

    Dot i has the level `ei`, and leads at ±`Vi`/2 whose tunnelling rate is 1. The counter "I1" or
    "I2" is the net number of electrons that it gives to its right lead.
    """
    reactions = []
    for i, other in ("12", "21"):
        for lead, weight in (("-", 0), ("+", 1)):
            energy = f"e{i} + U*n{other} {lead} V{i}/2"
            reactions += [
                Reaction(f"-> n{i}", f"(1 - n{i})*fermi({energy})", {f"I{i}": -weight}),
                Reaction(f"n{i} ->", f"n{i}*fermi(-({energy}))", {f"I{i}": weight}),
            ]
    params = {"e1": e1, "e2": e2, "U": U, "V1": V1, "V2": V2}
    return Model.from_reactions(reactions, {"n1": 1, "n2": 1}, params)


def exclusion_process(
    L: int = 8, alpha: float = 1.0, beta: float = 1.0, right: float = 1.0, left: float = 1.0
) -> Model:
    """Particles that hop on `L` sites, one to a site. Bit i of a state is site i.

    They enter on the left at `alpha` and leave on the right at `beta`, where they are counted.
    """
    if not isinstance(L, int | np.integer) or not 1 <= L <= MAX_SITES:
        raise ValueError(f"L is {L!r}. Give an integer from 1 to {MAX_SITES}.")
    states, last = np.arange(2**L, dtype=np.int32), 1 << (L - 1)
    vacant, ready = states[states & 1 == 0], states[states & last != 0]
    jumps = [Jump(vacant, vacant | 1, "alpha"), Jump(ready, ready ^ last, "beta", count=1)]
    for site in range(L - 1):
        before = states[(states >> site) & 3 == 1]
        after = before ^ (3 << site)
        jumps += [Jump(before, after, "right"), Jump(after, before, "left")]
    return Model(jumps, {"alpha": alpha, "beta": beta, "right": right, "left": left})


def resonance_fluorescence(Omega: float = 1.0, Delta: float = 0.0, gamma: float = 1.0) -> Model:
    """A two-level atom in a laser of Rabi frequency `Omega`, detuned by `Delta`, from its ground
    state. It decays at the rate `gamma`, and the count is of its photons."""
    hamiltonian = [(_HALF_X, "Omega"), (-_EXCITED, "Delta")]
    params = {"Omega": Omega, "Delta": Delta, "gamma": gamma}
    return QuantumModel(hamiltonian, [Collapse(_LOWER, "gamma", count=1)], params, initial=0)


def photon_source(area: float = np.pi, width: float = 1.0, gamma: float = 1.0) -> Model:
    """The same atom, excited by one resonant square pulse. An `area` of π gives one photon, but
    for a decay during the pulse, after which it can give a second."""
    hamiltonian = [(_HALF_X, "where(t < width, area/width, 0)")]
    params = {"area": area, "width": width, "gamma": gamma}
    return QuantumModel(hamiltonian, [Collapse(_LOWER, "gamma", count=1)], params, initial=0)


def coherent_double_dot(
    detuning: float = 0.0, tunnelling: float = 0.6, k_in: float = 0.0075, k_out: float = 0.0075
) -> Model:
    """Two dots in series at high bias, between which one electron tunnels coherently (Stoof and
    Nazarov). The levels are empty, left and right. The count is of the electrons that leave."""
    empty, left, right = np.eye(3)
    hamiltonian = [
        (np.diag(left - right) / 2, "detuning"),
        (np.outer(left, right) + np.outer(right, left), "tunnelling"),
    ]
    jumps = [
        Collapse(np.outer(left, empty), "k_in"),
        Collapse(np.outer(empty, right), "k_out", count=1),
    ]
    params = {"detuning": detuning, "tunnelling": tunnelling, "k_in": k_in, "k_out": k_out}
    return QuantumModel(hamiltonian, jumps, params)


def spin_blockade(
    detuning: float = 0.0,
    tunnelling: float = 1.0,
    field: float = 0.5,
    gradient: float = 0.3,
    angle: float = 0.7,
    k_in: float = 1.0,
    k_out: float = 1.0,
) -> Model:
    """Two dots in series, of which the right one always holds an electron. A second one passes
    only as a singlet, so the triplets block the current until a difference between the Zeeman
    fields of the dots turns them. Those are `field` along z ± `gradient`/2 at `angle` to z.

    The levels are the right spin alone (↑, ↓), one spin in each dot (↑↑, ↑↓, ↓↑, ↓↓), and the
    singlet in the right dot. The count is of the electrons that leave.
    """
    levels, singlet = np.eye(7), np.array([0, 0, 0, 1, -1, 0, 0]) / np.sqrt(2)
    hop, one = np.outer(singlet, levels[6]), np.eye(2)

    def hamiltonian(t: Array, p: Mapping[str, Array]) -> Array:
        tilt = jnp.sin(p["angle"]) * _HALF_X + jnp.cos(p["angle"]) * _HALF_Z
        left, right = (p["field"] * _HALF_Z + s * p["gradient"] / 2 * tilt for s in (1, -1))
        pairs = jnp.kron(left, one) + jnp.kron(one, right)
        zeeman = jnp.pad(right, (0, 5)) + jnp.pad(pairs, (2, 1))
        return zeeman + p["tunnelling"] * (hop + hop.T) - p["detuning"] * np.diag(levels[6])

    jumps = [Collapse(levels[2 + 2 * s : 4 + 2 * s].T @ levels[:2], "k_in/2") for s in (0, 1)]
    jumps += [Collapse(np.outer(levels[s], levels[6]), "k_out/2", count=1) for s in (0, 1)]
    params = {"detuning": detuning, "tunnelling": tunnelling, "k_in": k_in, "k_out": k_out}
    params |= {"field": field, "gradient": gradient, "angle": angle}
    return QuantumModel(hamiltonian, jumps, params)
