"""The engine against its floor: the same simulator calls as one flat, dense, jitted batch."""

import collections
import gzip
import json
import pathlib
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxnest as jn
from benchmarks.common import basket, race, size
from jaxnest._engine.lanes import dense, per_lane
from jaxnest._engine.routes import lanewise
from jaxnest._settings import CPU_OPTIONS, on_cpu

BATCH = 2**14
KINDS = {
    "scatter": "scatter",
    "gather": "gather",
    "xor": "hash",
    "copy": "copy",
    "dynamic": "copy",
    "broadcast_bitcast": "copy",
    "cholesky": "linear algebra",
    "triangular": "linear algebra",
}


def compiled(fn):
    """As `run` compiles: on a CPU for one core, since XLA's threads slow every contender."""
    return jax.jit(fn, compiler_options=CPU_OPTIONS if on_cpu() else None)


def flat(call, count, rewritten):
    """`count` calls of `call(key)`, in cache-sized batches, by `vmap` or by our interpreter."""

    def batch(key):
        keys = jax.random.split(key, BATCH)
        values = dense(lanewise(call, per_lane(keys)), BATCH) if rewritten else jax.vmap(call)(keys)
        return sum(leaf.sum() for leaf in jax.tree.leaves(values))

    batches = max(1, round(count / BATCH))
    return compiled(lambda key: jax.lax.map(batch, jax.random.split(key, batches)).sum())


def profile(fn, key):
    """The share of the time in each kind of kernel, by the names that XLA gives them."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            jax.block_until_ready(fn(key))
        with gzip.open(next(pathlib.Path(folder).rglob("perfetto_trace.json.gz"))) as file:
            events = json.load(file)["traceEvents"]
    time = collections.Counter()
    for event in events:
        if "hlo_op" in event.get("args", {}) and not event["name"].startswith(
            ("while", "cond", "end:")
        ):
            time[
                next((kind for word, kind in KINDS.items() if word in event["name"]), "arithmetic")
            ] += event["dur"]
    return ", ".join(f"{kind} {t / time.total():.0%}" for kind, t in time.most_common())


def measure(name, engine, call, calls):
    seconds, _ = race(
        {"engine": engine, "vmap": flat(call, calls, False), "ours": flat(call, calls, True)}
    )
    ratios = (f"{seconds['engine'] / seconds[floor]:.1f}x" for floor in ("vmap", "ours"))
    return [name, *ratios, profile(engine, jax.random.key(0))]


def nested(name, problem, n):
    n, last, init = size(n), problem.stages[-1], jnp.asarray(problem.init)
    engine = compiled(lambda key: jn.estimate(key, problem, n))
    calls = sum(report.nodes for report in engine(jax.random.key(0))._summary.reports)
    return measure(name, engine, lambda key: last.value(last.sample(key, init)), float(calls))


def pharmacokinetics(n):
    n, model = size(n), jn.models.pharmacokinetics()
    times = jnp.asarray(model.start)
    y = model.simulate(jax.random.key(0), model.prior(jax.random.key(1)), times)
    engine = compiled(lambda key: jax.grad(lambda t: jn.design.eig(key, model, t, n).mean)(times))
    calls = n * (
        1 + jn.design.problem(model, times).method.expected_cost(jn.design.problem(model, times))
    )

    def call(key):
        return jax.value_and_grad(model.log_likelihood, (0, 2))(y, model.prior(key), times)

    return measure("pharmacokinetic gradient", engine, call, float(np.round(calls)))


def tables():
    rows = [
        nested("sine", jn.models.sine(), 5e5),
        nested("basket put", basket(), 2e5),
        pharmacokinetics(2e4),
    ]
    yield [
        ["", "over a `vmap` batch", "over a batch with our kernels", "profile"],
        *rows,
    ]
