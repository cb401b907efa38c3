"""A model stays the one that was built, and a derivative misses no jump of a Python rate."""

import pickle
import subprocess
import sys

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jcount as jc
from jcount._jax.jaxprs import fingerprint


def light(rate, params=None, **arguments):
    return jc.Model([jc.Jump(0, 0, rate, count=1)], params, initial=0, **arguments)


def rate_of(model, dtype=float):
    return model.scheme.network.rates(jnp.ones((), dtype), model.scope)[0]


def test_a_changed_function_is_computed_as_it_was_or_refused():
    scale = [1.0]
    with jax.enable_x64(False):
        narrow = light(lambda t, p: scale[0] * p["k"], {"k": 2.0})
    model = light(lambda t, p: scale[0] * p["k"], {"k": 2.0})
    assert pickle.loads(cloudpickle.dumps(model)).scheme == model.replace().scheme == narrow.scheme
    scale[0] = 3.0
    assert rate_of(model) == rate_of(model, "float32") == rate_of(narrow) == 2
    assert rate_of(model, "float32").dtype == "float32"
    with jax.enable_x64(False):
        assert rate_of(narrow) == 2
        with pytest.raises(ValueError, match="has changed"):
            rate_of(model)
    for again in (cloudpickle.dumps, jc.Model.replace, lambda m: jc.with_detector(m, 0.5)):
        with pytest.raises(ValueError, match="has changed"):
            again(model)
    assert rate_of(model.replace(jumps=[jc.Jump(0, 0, lambda t, p: 5.0)])) == 5


def test_a_change_that_jit_hides_is_noticed_when_unpickled():
    scale = [1.0]
    model = light(jax.jit(lambda t, p: scale[0] * t))
    scale[0] = 3.0
    with pytest.raises(ValueError, match="has changed"):
        pickle.loads(cloudpickle.dumps(model))


def test_changing_an_array_afterwards_changes_no_copy():
    factor, values, initial = np.array([1.0, 2.0]), [1.0, 2.0], {0: 1.0}
    model = jc.Model([jc.Jump([0, 1], [1, 0], jc.Piecewise([1], values), 1, factor)], None, initial)
    factor[0], values[0], initial[1] = 7, 7, 1.0
    assert model.replace().scheme == pickle.loads(pickle.dumps(model)).scheme == model.scheme


@pytest.mark.parametrize("reverse", [False, True])
def test_custom_rules_are_kept_apart_and_fixed(reverse):
    models, slope = [], [0.0]
    for slope[0] in (15.0, 1.5):
        if reverse:
            f = jax.custom_vjp(lambda x: 1.5 * x)
            f.defvjp(lambda x, f=f: (f(x), x), lambda x, g: (slope[0] * x * g,))
        else:
            f = jax.custom_jvp(lambda x: 1.5 * x)
            f.defjvps(lambda dx, _, x: slope[0] * x * dx)
        models.append(light(lambda t, p, f=f: f(p["k"]), {"k": 2.0}))
    assert models[0].scheme != models[1].scheme
    for model, slope in zip(models, (15.0, 1.5), strict=True):
        rate = lambda k, model=model: rate_of(model.with_params(k=k))  # noqa: E731
        assert (rate(2.0), jax.jacfwd(rate)(2.0), jax.hessian(rate)(2.0)) == (3, 2 * slope, slope)


def test_a_reverse_rule_works_in_a_solve():
    f = jax.custom_vjp(jnp.sin)
    f.defvjp(lambda x: (f(x), x), lambda x, g: (jnp.cos(x) * g,))
    model = light(lambda t, p: 2 + f(p["w"] * t), {"w": 1.0})
    slope = jax.grad(lambda w: jc.solve(model.with_params(w=w), 2.0, order=1).mean)(1.0)
    np.testing.assert_allclose(slope, 2 * np.sin(2) + np.cos(2) - 1, rtol=1e-5)


def test_a_reverse_rule_does_not_make_a_constant_rate_depend_on_time():
    f = jax.custom_vjp(jnp.square)
    f.defvjp(lambda x: (f(x), x), lambda x, g: (2 * x * g,))
    model = light(lambda t, p: f(p["k"]), {"k": 3.0})
    slope = jax.grad(lambda k: jc.long_time(model.with_params(k=k), 1).current)(3.0)
    np.testing.assert_allclose(slope, 6)


CALLBACK = """
import jax, numpy as np
from jcount._jax.jaxprs import fingerprint
for f in (jax.nn.softplus, lambda x: jax.pure_callback(np.sin, x, x)):
    print(fingerprint(jax.make_jaxpr(f)(np.float32(1))))
"""


@pytest.mark.slow
def test_only_a_program_without_python_objects_has_the_same_hash_elsewhere():
    first, second = (
        subprocess.check_output([sys.executable, "-c", CALLBACK]).split() for _ in "12"
    )
    assert first[0] == second[0] and first[1] != second[1]


def test_a_callback_is_not_taken_for_a_change():
    model = light(lambda t, p: jax.pure_callback(lambda x: 2 * x, t, t))
    assert rate_of(model.replace()) == 2
    programs = [jax.make_jaxpr(lambda x, f=f: jax.pure_callback(f, x, x))(1.0) for f in (abs, id)]
    assert fingerprint(programs[0]) != fingerprint(programs[1])


LEVELS = np.array([3.0, 1.0])
custom_step = jax.custom_jvp(lambda x: 1.0 + (x < 0))
custom_step.defjvps(lambda dx, _, x: 0 * dx)
STEPS = {
    "where": lambda t, x: jnp.where(t < x, 3.0, 1.0),
    "searchsorted": lambda t, x: jnp.array(LEVELS)[jnp.searchsorted(x[None], t)],
    "sorted": lambda t, x: jnp.array(LEVELS)[jnp.searchsorted(x[None], t, method="sort")],
    "cond": lambda t, x: lax.cond(t < x, lambda: 3.0, lambda: 1.0),
    "branch": lambda t, x: lax.cond(t < 9, lambda: 1.0 + (t < x), lambda: 1.0),
    "while": lambda t, x: 1 + lax.while_loop(lambda s: s < t, lambda s: s + x, 0.0),
    "scan": lambda t, x: lax.scan(lambda s, _: ((t, s[1] + (s[0] < x)), 0), (0.0, 0.0), length=2)[
        0
    ][1],
    "cast": lambda t, x: 1.0 + (t / x).astype(int),
    "argmax": lambda t, x: 1.0 + jnp.argmax(jnp.stack([t, x])),
    "flat": lambda t, x: 1.0 + (jnp.maximum(t - x, 0) == 0),
    "sign": lambda t, x: 2 + (t - x) / abs(t - x),
    "sawtooth": lambda t, x: 2 + jnp.arctan(jnp.tan(t / x)),
    "angle": lambda t, x: 4 + jnp.arctan2(t - x, -1.0),
    "heaviside": lambda t, x: jnp.heaviside(t - x, 0.5),
    "interp": lambda t, x: jnp.interp(t, jnp.stack([x, 9.0]), LEVELS, left=0.0),
    "checkpoint": jax.checkpoint(lambda t, x: 1.0 + (t < x)),
    "custom": lambda t, x: custom_step(t - x),
}
CONTINUOUS = {
    "height": lambda t, x: jnp.where(t < 2, x, 1.0),
    "branch": lambda t, x: lax.cond(t < 2, lambda: x, lambda: 1.0),
    "harmonics": lambda t, x: lax.fori_loop(1, 4, lambda n, s: s + jnp.sin(n * x * t), 4.0),
    "interp": lambda t, x: jnp.interp(t * x, np.arange(2.0), LEVELS, period=3.0),
    "shifted": lambda t, x: jnp.interp(t - x, np.arange(2.0), LEVELS),
    "bent": lambda t, x: 1 / (1 + abs(t - x)) + jnp.logaddexp(t, x) + jnp.sinc(t - x),
    "network": lambda t, x: sum(
        getattr(jax.nn, f)(t - x) for f in "relu relu6 softplus sigmoid gelu silu elu mish".split()
    ),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_derivative_that_would_miss_a_jump_is_refused(name):
    model = light(lambda t, p: STEPS[name](t, p["x"]), {"x": 2.0})
    for build in (
        lambda x: model.with_params(x=x),
        lambda x: light(lambda t, p: STEPS[name](t, x)),
    ):
        with pytest.raises(ValueError, match="a derivative cannot see that"):
            jax.eval_shape(jax.grad(lambda x, b=build: jc.solve(b(x), 5.0, order=1).mean), 2.0)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_rate_hides_no_jump(name):
    rates = light(lambda t, p: CONTINUOUS[name](t, p["x"]), {"x": 2.0}).scheme.network.rates
    assert rates.reads == {"x"} and not rates.hidden


@pytest.mark.parametrize("half", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_declared_jump_in_a_closure_has_its_derivative(half):
    def mean(x):
        edge = (lambda: x / 2) if half else (lambda: x)
        model = light(lambda t, p: jnp.where(t < edge(), 3.0, 1.0), breakpoints=[edge()])
        return jc.solve(model, 5.0, order=1).mean

    np.testing.assert_allclose(jax.grad(mean)(2.0), 1 if half else 2, rtol=1e-6)


def test_a_function_of_time_alone_is_refused_clearly():
    with pytest.raises(ValueError, match=r"\(t\) must take the time and the parameters"):
        light(lambda t: 1 + t)


def test_tuples_are_families_but_warn():
    with pytest.warns(UserWarning, match=r"\(0, 0\) is read as a family of 2") as caught:
        jump = jc.Jump((0, 0), (1, 0), 1.0)
    assert caught[0].filename == __file__
    assert jc.Model([jump]).scheme == jc.Model([jc.Jump([0, 0], np.array([1, 0]), 1.0)]).scheme


def test_a_model_inherits_the_period_of_its_drives():
    pulse = jc.Pulse(1.0, 0.5, 4.0, period="T")
    model = light(pulse, {"T": 5.0})
    assert model.with_params(T=8.0).period == 8
    assert model.scheme == model.replace(period="T").scheme
    for other in ("t", jc.Pulse(1.0, 0.5, 4.0), jc.Pulse(1.0, 0.5, 4.0, period=3.0)):
        assert model.replace(jumps=[*model.jumps, jc.Jump(0, 0, 1.0, other)]).period is None
