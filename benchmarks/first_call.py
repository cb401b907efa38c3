"""How long a person waits: first calls in new processes, timed after the imports.

The peer is the paper's equations for the pump at order 3 and 50 times, written by hand in diffrax
and jitted. The command is compared with importing JAX, and is timed with its imports.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import AXES, T, cumulants, once, pump_flow, scipy_pump

import jcount as jc

TS = np.linspace(0.2, T, 50)


def peer(R):
    def slope(t, y, _):
        a, b = 1 + R * jnp.cos(4 * t), 1 + R * jnp.sin(4 * t)
        return jnp.stack(pump_flow(*y[:3], 1.0, *y[3:5], a, b, 1.0))

    found = diffrax.diffeqsolve(
        *(diffrax.ODETerm(slope), diffrax.Tsit5(), 0.0, T, None, jnp.zeros(6)),
        saveat=diffrax.SaveAt(ts=TS),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
    )
    return found.ys[:, 3:]


def own(R, ts=TS):
    return jc.solve(jc.examples.pump().with_params(R=R), ts, 3)


def fit():
    ts = np.linspace(0.5, 5, 10)
    data = jc.Observations(ts, dict(enumerate(scipy_pump(0.5, 4.0, ts, 1e-6).T, 1)))
    return jc.fit(jc.examples.pump(0.3, 3.7), data, {"R": (0, 1), "omega": None}, starts=1)


def gradient(count, transform=lambda function: function):
    """In the amplitudes of `count` drives. Over 50 take a backward pass."""
    zero = np.zeros(count, int)
    jumps = [jc.Jump(zero, zero + 1, "a*(2 + sin(4*t + f))"), jc.Jump(1, 0, 1.0, count=1)]
    model = jc.Model(jumps, {"a": np.full(count, 0.05), "f": 0.1 * np.arange(count)}, 0)
    loss = jax.grad(lambda a: (jc.solve(model.with_params(a=a), TS, 3).mean ** 2).sum())
    return transform(loss)(model.params["a"])


CALLS = {
    "peer": lambda: jax.jit(peer)(0.5),
    "peer-gradient": lambda: jax.jit(jax.grad(lambda R: peer(R).sum()))(0.5),
    "solve": lambda: own(0.5),
    "57": lambda: own(0.5, np.linspace(0.2, T, 57)),
    "gradient": lambda: jax.grad(lambda R: own(R).cumulants.sum())(0.5),
    "fit": fit,
    "sweep": lambda: jc.sweep(
        lambda m: jc.solve(m, T, 3), jc.examples.pump(), AXES, progress=False
    ),
    "16": functools.partial(gradient, 16),
    "17": functools.partial(gradient, 17),
    "51": functools.partial(gradient, 51),
    "jit-16": functools.partial(gradient, 16, jax.jit),
    "jit-17": functools.partial(gradient, 17, jax.jit),
}


def compare(folder):
    environment = os.environ | {"PYTHONPYCACHEPREFIX": f"{folder}/code"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode

    def python(*words, cache=f"{folder}/0"):
        command, chosen = [sys.executable, *words], environment | {"JCOUNT_CACHE": cache}
        return subprocess.run(command, env=chosen, stdout=subprocess.PIPE, check=True).stdout

    def apart(*names, **options):
        return json.loads(python(__file__, *names, **options))

    def show(what, seconds, other, whose="the peer"):
        print(f"{what:42}{seconds:6.2f} s {seconds / other:6.2f}× {whose}", flush=True)

    def whole(*words):
        return min(once(lambda: python(*words))[0] for _ in range(3))

    def cold(*names):
        """The best of several first calls, taken in turns, since one alone is noisy."""
        rounds = [[apart(x, cache=f"{folder}/{i}")[0] for x in names] for i in range(3)]
        return dict(zip(names, np.min(rounds, axis=0), strict=True))

    first = cold("peer", "solve", "peer-gradient", "gradient", "fit")
    base, slope = first["peer"], first["peer-gradient"]
    print(f"jax {jax.__version__}; the peer takes {base:.2f} s, and its gradient {slope:.2f} s")
    show("first solve, empty cache", first["solve"], base)
    show("first gradient", first["gradient"], slope, "the peer's gradient")
    again, longer = apart("solve", "57")
    show("first solve in the next process", again, base)
    show("then with 57 times", longer, base)
    show("first gradient in the next process", *apart("gradient"), slope, "the peer's gradient")
    for name, seconds in (("fit", first["fit"]), ("sweep", *apart("sweep"))):
        show(f"first {name}", seconds, base)
        show(f"first {name} in the next process", *apart(name), base)
    (few,) = apart("16")
    for count in ("17", "51"):
        show(f"first gradient in {count} parameters", *apart(count), few, "that in 16")
    show("in 17 under jit", *apart("jit-17"), *apart("jit-16"), "that in 16")
    jax_alone = whole("-c", "import jax")
    for words in (["--help"], ["solve", "pump"]):
        seconds = whole("-m", "jcount", *words)
        show(f"jcount {' '.join(words)}, repeated", seconds, jax_alone, "import jax")


if len(sys.argv) == 1:
    with tempfile.TemporaryDirectory() as temporary:
        compare(temporary)
    os.environ["JCOUNT_CACHE"] = "off"
    gap = abs(cumulants(np.asarray(CALLS["peer"]())) - own(0.5).cumulants[:, 1:]).max()
    print(f"The two sides' cumulants differ by {gap:.0e}.")
else:
    import scipy.integrate  # noqa: F401
    import xarray  # noqa: F401

    for name in jc.__all__:
        getattr(jc, name)
    jax.devices()
    print([once(CALLS[name])[0] for name in sys.argv[1:]])
