"""What one step asks of an A100: kernel launches, waits of the host, and bytes of memory traffic.

The programs are compiled for a description of the device and never run, so no GPU is needed, and
no time is measured. It needs JAX's CUDA plugin: pip install ".[cuda]".
"""

import math
import os
import re
import sys
import time
from collections import Counter

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import diffrax
import jax
from common import T, diffrax_pump, ring_model
from jax.experimental.topologies import get_topology_desc

import jcount as jc

POINTS = 32_768
# The limits of an A100 with 80 GB, under the names of XLA's description of a device.
LIMITS = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 80 * 10**9,
}
FREE = "parameter constant tuple get-tuple-element bitcast after-all".split()
NAME = r"%([\w.-]+)"


def compile_for_a100(point):
    """The optimised program of `point(R, omega)` at many points, as text."""
    limits = " ".join(f"{name}: {value}" for name, value in LIMITS.items())
    description = (
        'platform_name: "CUDA" dnn_version_info { major: 9 } '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {limits} }}"
    )
    device = get_topology_desc("", "cuda", target_config=description, topology="1x1x1").devices[0]
    place = jax.NamedSharding(jax.sharding.Mesh([device], "device"), jax.P())
    axis = jax.ShapeDtypeStruct((POINTS,), float, sharding=place)
    return jax.jit(jax.vmap(point)).lower(axis, axis).compile().as_text()


class Program:
    """The computations of an optimised program, each a list of (name, type, operation, rest)."""

    def __init__(self, text):
        blocks = re.findall(r"^(?:ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", text, re.M)
        line = re.compile(r"%(\S+) = (\(.*?\)|\S+) ([a-z-]+)\((.*)")
        self.parts = {name: line.findall(lines) for name, lines in blocks}
        self.bytes = {x[0]: size(x[1]) for lines in self.parts.values() for x in lines}

    def cost(self, name, turns):
        """Of running a computation once, where a loop of unknown length has that many `turns`."""
        total = Counter()
        for own, _, operation, rest in self.parts[name]:
            if operation == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                test, body = (self.cost(part, turns) for part in loop_parts(rest))
                turn = body if known else body + test + Counter(waits=1)
                total += Counter(
                    {k: x * (int(known[1]) if known else turns) for k, x in turn.items()}
                )
                total += Counter() if known else test + Counter(waits=1, depth=1 + body["depth"])
            elif operation in ("conditional", "call"):
                branches = [self.cost(x, turns) for x in re.findall(NAME, rest.partition(")")[2])]
                total += max(branches, key=lambda cost: cost["launches"])
                total["waits"] += operation == "conditional"
            elif operation not in FREE:
                total += Counter(launches=1, bytes=self.traffic(own, rest))
        return total

    def traffic(self, name, rest):
        """A kernel reads each argument and writes each result once. Of an argument that it only
        slices, or updates in place, it touches just that part."""
        fused = re.search("calls=" + NAME, rest)
        if not fused:
            return sum(self.bytes[x] for x in [name, *operands(rest)])
        written, read = self.bytes[name], Counter()
        for own, _, operation, text in self.parts[fused[1]]:
            for place, x in enumerate(operands(text)):
                if operation == "dynamic-update-slice" and not place:
                    written += self.bytes[operands(text)[1]] - self.bytes[own]
                else:
                    read[x] += self.bytes[own if "slice" in operation and not place else x]
        arguments = [line[0] for line in self.parts[fused[1]] if line[2] == "parameter"]
        return max(written, 0) + sum(min(self.bytes[x], read[x]) for x in arguments)

    def step(self, stages):
        """The cost of one turn of the dearest loop of unknown length that holds no other, or just
        one over its `stages`. The bytes are those of one lane."""
        found = []
        for _, kind, operation, rest in (x for lines in self.parts.values() for x in lines):
            if operation == "while" and "known_trip_count" not in rest:
                cost = sum((self.cost(part, stages) for part in loop_parts(rest)), Counter(waits=1))
                # Large models are run in blocks of fewer points.
                lanes = Counter(re.findall(r"s32\[(?:\d,)?(\d\d+)", kind) or [POINTS])
                cost["bytes"] //= int(lanes.most_common(1)[0][0])
                found += [cost] * (bool(cost["depth"]) == bool(stages))
        return max(found, key=lambda cost: cost["bytes"])


def loop_parts(rest):
    return [re.search(f"{part}={NAME}", rest)[1] for part in ("condition", "body")]


def operands(rest):
    return re.findall(NAME, rest.partition(")")[0])


def size(kind):
    """The bytes in an array, or a tuple of them."""
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
        for bits, shape in re.findall(r"[a-z](\d*)\[([\d,]*)\]", kind)
    )


def solved(model, order, **options):
    def point(R, omega):
        return jc.solve(model.with_params(R=R, omega=omega), T, order, **options).cumulants[-1]

    return point


def peer(R, omega):
    return diffrax_pump(R, omega, 1e-8, diffrax.Dopri8())[-1]


pump = jc.examples.pump()
dot = jc.Model([jc.Jump(0, 1, "R"), jc.Jump(1, 0, "omega", 1)], {"R": 1.0, "omega": 1.0}, 0)
ring = ring_model(10)
# Each with the turns of a loop inside its step, and the lanes of one point. diffrax reuses one of
# the 14 stages of Dopri8.
CASES = {
    "explicit": (solved(pump, 3, method="explicit"), 0, 1),
    "gradient": (jax.grad(solved(pump, 3, method="explicit"), (0, 1)), 0, 2),
    "stiff": (solved(pump, 3, method="implicit"), 0, 1),
    "constant": (solved(dot, 3), 0, 1),
    "ring": (solved(ring, 4, method="explicit"), 0, 1),
    "ring-gradient": (jax.grad(solved(ring, 4, method="explicit"), (0, 1)), 0, 2),
    "ring-stiff": (solved(ring, 4, method="implicit"), 0, 1),
    "diffrax": (peer, 13, 1),
    "diffrax-gradient": (jax.jacfwd(peer, (0, 1)), 13, 1),
}

if __name__ == "__main__":
    print(f"jax {jax.__version__}, {POINTS:,} points. One step:")
    print(f"{'':17}{'launches':>9}{'waits':>7}{'bytes a point':>15}{'compilation':>13}")
    for case in sys.argv[1:] or CASES:
        (point, stages, lanes), start = CASES[case], time.process_time()
        text = compile_for_a100(point)
        cost, seconds = Program(text).step(stages), time.process_time() - start
        counts = f"{cost['launches']:9,}{cost['waits']:7}{cost['bytes'] * lanes:15,}"
        print(f"{case:17}{counts}{seconds:11.0f} s", flush=True)
