"""Schemes are frozen, and each variant is the process that it claims to be."""

import dataclasses

import jax
import numpy as np
import pytest

import jcount as jc
from jcount._model.terms.term import Timing
from jcount._model.variants import CountResolved, count_resolved, marked, modulated, tallied

LOWER, SIGMA_X = np.array([[0, 1], [0, 0]]), np.array([[0, 1], [1, 0]])


def level(count=1):
    return jc.Model([jc.Jump(0, 1, "k"), jc.Jump(1, 0, 0.5, count=count)], {"k": 2.0})


def atom():
    return jc.QuantumModel(SIGMA_X, [jc.Collapse(LOWER, count=1)])


def pair():
    """Two atoms that decay together, and so never reach the singlet."""
    lower = np.kron(LOWER, np.eye(2)) + np.kron(np.eye(2), LOWER)
    return jc.QuantumModel(lower + lower.T, [jc.Collapse(lower, count=1)], initial=0)


def birth_and_death():
    return jc.Model.from_reactions([jc.Reaction("-> X", 2.0), jc.Reaction("X ->", "X")], {"X": 3})


def resolved(model, goal=1, depth=0, timed=False):
    steps = np.zeros(model.scheme.network.source.size, int)
    steps[model.scheme.network.counted.owner] = 1
    return count_resolved(model, steps, goal, depth, timed)


@pytest.mark.parametrize("build", [level, atom, pair])
def test_schemes_and_networks_are_frozen(build):
    model = build()
    schemes = [m.scheme for m in (model, marked(model), resolved(model), modulated(model, 1.0))]
    for scheme in filter(None, [*schemes, model.scheme.within_reach]):
        for frozen in (scheme, scheme.network):
            with pytest.raises(dataclasses.FrozenInstanceError):
                frozen.key = ""
            with pytest.raises(dataclasses.FrozenInstanceError):
                del frozen.key
        for array in (scheme.occupied, scheme.network.source, scheme.network.counted.weight.scale):
            assert not array.flags.writeable


def test_the_arrays_of_the_user_stay_writeable():
    source, rates, initial = np.arange(2, dtype=np.int32), np.ones(2), np.array([1.0, 0.0])
    jc.Model([jc.Jump(source, 1 - source, rates, count=rates)], initial=initial)
    marked(level(), source, 0 * source)
    assert all(array.flags.writeable for array in (source, rates, initial))


def test_variants_are_kept_and_have_keys_of_their_own():
    def variants(model):
        one = np.array([1])
        found = [marked(model), marked(model, one), marked(model, 0 * one)]
        found += [marked(model, one, 0 * one), modulated(model, 1.0)]
        found += [resolved(model, *x) for x in [(1, 0), (2, 0), (1, 1), (1, 0, True)]]
        return [variant.scheme for variant in found]

    first, second = variants(level()), variants(level().with_params(k=3.0))
    assert all(a is b for a, b in zip(first, second, strict=True))
    assert len({level().scheme, *first, *variants(level(2))}) == 2 * len(first) + 1


def test_a_variant_renews_what_depends_on_its_network():
    base = level("cos(t)").scheme
    plain = base.derive(marked(level("cos(t)")).scheme.network)
    assert base.timing == Timing.GENTLE and plain.timing == Timing.CONSTANT
    assert base.network.counts and not plain.network.counts
    same = base.derive(base.network.derive(counters=("other",)))
    assert same.graph is base.graph and same != base
    turned = base.derive(base.network.derive(target=0 * base.network.target))
    assert turned.graph.network is turned.network


def test_a_variant_does_not_keep_the_smaller_scheme_of_its_base():
    model = pair()
    assert len(model.scheme.within_reach.states) < len(model.scheme.states)
    for variant in (marked(model), resolved(model), modulated(model, 1.0)):
        assert variant.scheme.within_reach is None and variant.is_quantum


def test_count_resolved_copies_the_states_for_each_count():
    model = level()
    scheme = resolved(model, 2, 1, timed=True).scheme
    assert isinstance(scheme, CountResolved) and scheme.base == model.scheme
    assert (len(scheme.states), scheme.zero, scheme.crossing.tolist()) == (8, 3, [5])
    assert scheme.network.source.tolist() == [1, 2, 3, 4, 5, 6]
    assert scheme.network.target.tolist() == [2, 3, 4, 5, 6, 7]
    assert scheme.network.dwells.owner.tolist() == [1, 2, 3, 4, 5, 6]
    assert scheme.jump_name(5) == model.scheme.jump_name(1)


def test_no_coherence_reaches_the_goal():
    model = pair()
    scheme = resolved(model).scheme
    arrival = model.scheme.network.target[scheme.origin[scheme.crossing]]
    open_ = scheme.network.rate.scale[scheme.crossing] != 0
    assert open_.tolist() == (arrival < 4).tolist() and not open_.all()


def test_tallied_counts_the_blocked_reactions_and_those_that_make_the_species():
    network = tallied(birth_and_death()).scheme.network
    blocked, made = (network.counted.owner[network.counted.counter == i] for i in (0, 1))
    assert network.source[blocked].tolist() == network.target[blocked].tolist() == [3]
    assert sorted(network.target[made]) == [1, 2, 3]


def test_modulated_takes_a_traced_frequency():
    def weights(omega):
        model = modulated(level(3), omega)
        return model.scheme.network.weights_at(jax.numpy.array(0.5), model.scope, [1, 10], 2)[0]

    assert np.allclose(jax.jit(weights)(2.0), [0, 3 * np.cos(1) + 30 * np.sin(1)])
