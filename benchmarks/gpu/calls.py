"""The rows of `card`: one public call each, with a true value. Run as a module, it times one.

Each function takes the share of a GPU's work to do, and returns a `Call`.
"""

import contextlib
import fcntl
import json
import logging
import resource
import signal
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxnest as jn
from benchmarks.common import timed
from benchmarks.gpu.cases import flat, mixed_model, simulated_study

_MAX_SECONDS = 180  # for one row to compile, or to be timed
_MAX_FLAT_DRAWS = 2**42  # times the share; beyond that, the time of fewer is scaled up


class Result(NamedTuple):
    mean: Any
    truth: Any
    allowed: Any  # distance between them
    reliable: bool
    draws: float  # of the model, as far as the result tells

    @staticmethod
    def of(estimate, truth, truth_error=0.0, draws=None):
        allowed = 4.5 * np.hypot(estimate.stderr, truth_error)
        return Result(estimate.mean, truth, allowed, estimate.reliable, draws or estimate.cost)


class Call(NamedTuple):
    run: Callable  # of a key; it gives a `Result`
    draw: Callable  # of a key: one draw of the model, for the flat batch
    work: float = 1  # in proportion to which it takes time


def _count(most, share, least=2**10):
    return max(int(most * share), least)


def _likelihood(model, design):
    y = jax.jit(lambda key: model.simulate(key, model.prior(key), design))(jax.random.key(0))
    return lambda key: model.log_likelihood(y, model.prior(key), design)


def _gain(model, design, n, truth, truth_error=0.0):
    def run(key):
        return Result.of(jn.design.eig(key, model, design, n), truth, truth_error)

    return Call(run, _likelihood(model, design), n)


def estimate(share):
    sine, n = jn.models.sine(), _count(2**27, share)
    return Call(lambda key: Result.of(jn.estimate(key, sine, n), sine.truth), jax.random.normal, n)


def gradient(share):
    sine, n = jn.models.sine(), _count(2**26, share)
    slope, truth = jn.gradient(lambda y: jn.Nested(sine.stages, y), 1.0), np.cos(1) * sine.truth
    return Call(lambda key: Result.of(jn.estimate(key, slope, n), truth), jax.random.normal, n)


def eig(share):
    drug = jn.models.pharmacokinetics()
    return _gain(drug, drug.start, _count(2**23, share), drug.truth, 0.001)


def utility(share):
    """Its products need full precision."""
    model, n = jn.models.linear_gaussian(4, noise=0.1), _count(2**22, share)
    design = np.random.default_rng(0).normal(size=(3, 4))
    truth = 4 - np.trace(np.linalg.inv(np.eye(4) + design.T @ design / 0.1**2))

    def run(key):
        found = jn.design.utility(key, model, design, n, objective=jn.design.Variance())
        return Result.of(found, truth)

    return Call(run, _likelihood(model, design), n)


def optimize(share):
    model, steps, n = jn.models.log_normals(), 64, _count(2**15, share, 128)

    def run(key):
        best = jn.design.optimize(key, model, 0.3, steps=steps, n=n, bounds=(0, 2)).estimate
        return Result.of(best, model.best_gain, 0.001, best.cost * (1 + steps * n / best.n))

    return Call(run, _likelihood(model, model.start), n)


def population(share):
    return _gain(mixed_model(), np.ones(4), _count(2**17, share), np.log1p(32 / 1.25) / 2)


def field(share):
    model = jn.models.gaussian_field(300)
    return _gain(model, model.start, _count(2**16, share, 256), model.truth)


def update(_):
    model, design, y, draws = jn.models.linear_gaussian(3), 3 * np.eye(3), np.arange(3.0), 2**14

    def run(key):
        found = jn.design.update(key, model, design, y, draws=draws)
        # A quarter of the draws count as independent.
        return Result(found.mean, 0.3 * y, 4.5 * (0.4 / draws) ** 0.5, found.reliable, draws)

    return Call(run, _likelihood(model, design))


def choose(_):
    model, candidates = jn.models.log_normals(), np.linspace(0.1, 3, 30)

    def run(key):
        return Result.of(jn.design.choose(key, model, candidates).estimate, model.best_gain, 0.002)

    return Call(run, _likelihood(model, model.start))


def ascent(share):
    model, steps, starts = jn.models.log_normals(), 64, _count(2**8, share, 2)
    init, step = jn.design.ascent(model, 0.3, steps=steps, n=1024, bounds=(0, 2))

    @jax.jit
    @jax.vmap
    def ascended(key):
        return jax.lax.scan(lambda state, _: step(key, state), init(0.3), length=steps)[0]

    def run(key):
        ends = ascended(jax.random.split(key, starts))
        draws = 32 * 1024 * steps * starts
        return Result(ends.average.mean(), model.best_design, 0.1, ends.reliable.all(), draws)

    return Call(run, _likelihood(model, model.start), starts)


def sequential(share):
    """Four readings of the better candidate leave a deviation of 1 / sqrt(17)."""
    model, count = jn.models.linear_gaussian(1), _count(2**12, share, 16)
    study = jn.design.sequential(model, np.float32([0.5, 2, 1]).reshape(3, 1, 1), rounds=4)
    many = jax.jit(jax.vmap(lambda key: simulated_study(model, study, 4, key)))

    def run(key):
        states = many(jax.random.split(key, count))
        draws = count * 4 * 3 * 128 * 512
        return Result(states.std.mean(), 17**-0.5, 0.01, states.reliable.mean() > 0.9, draws)

    return Call(run, _likelihood(model, model.start), count)


def fit_policy(_):
    """A reading is `2 sin(x) theta` plus noise, so each round should be at a right angle."""
    line, steps = jn.models.linear_gaussian(1), 500

    def rows(x):
        return 2 * jnp.sin(x).reshape(-1, 1)

    model = jn.design.Experiment(
        line.prior,
        lambda key, theta, x: line.simulate(key, theta, rows(x)),
        lambda y, theta, x: line.log_likelihood(y, theta, rows(x)),
        line.log_prior,
    )

    def run(key):
        policy = jn.design.fit_policy(key, model, 0.5, rounds=2, bounds=(0, 3), steps=steps)
        gain = line.gain(rows(policy.rollout(key).designs))
        return Result(gain, np.log(3), 0.05, True, 2 * 128 * steps)

    return Call(run, _likelihood(model, 0.5))


def risk(share):
    book, rtol = jn.models.short_gamma(), 0.005 if share > 2**-10 else 0.05

    def run(key):
        found = jn.risk.value_at_risk(key, *book, 0.99, rtol=rtol)
        return Result.of(found, book.value_at_risk(0.99))

    return Call(run, lambda key: book.loss(key, 1.0))


def stopping(share):
    put, atol = jn.models.put(jn.models.Market(assets=5)), 0.003 if share > 2**-10 else 0.03
    step, reward, spot, _ = put
    return Call(
        lambda key: Result.of(jn.stopping.value(key, *put, atol=atol), put.truth, 0.001),
        lambda key: reward(step(key, spot, 1), 1),
    )


def gain_to_an_error(_):
    drug = jn.models.pharmacokinetics()

    def run(key):
        found = jn.design.eig(key, drug, drug.start, atol=0.002)
        return Result.of(found, drug.truth, 0.001)

    return Call(run, _likelihood(drug, drug.start))


def source_policy(share):
    """It has no true value. The check is that the gain has passed 1 nat, on the way to 19."""
    model, start, steps = jn.models.source_location(), np.zeros((1, 2)), _count(800, share, 80)

    def run(key):
        policy = jn.design.fit_policy(key, model, start, rounds=30, steps=steps)
        return Result(jnp.minimum(policy.history.gain[-1], 1), 1, 0, True, 30 * 128 * steps)

    return Call(run, _likelihood(model, start), steps)


ROWS = {
    "`estimate`": estimate,
    "its gradient": gradient,
    "`eig`": eig,
    "`utility`": utility,
    "`optimize`": optimize,
    "a population": population,
    "a field": field,
    "`update`": update,
    "`choose`": choose,
    "`ascent`": ascent,
    "`sequential`": sequential,
    "`fit_policy`": fit_policy,
    "`risk`": risk,
    "`stopping`": stopping,
}
APPLICATIONS = {
    "pharmacokinetic gain to 0.001": gain_to_an_error,
    "source-location policy": source_policy,
}


def _peak_bytes():
    if (stats := jax.devices()[0].memory_stats()) is not None:
        return stats["peak_bytes_in_use"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


@contextlib.contextmanager
def _holding(lock, mode):
    """Many rows may compile at once, but one is timed alone. A row that hangs is ended."""
    fcntl.flock(lock, mode)
    signal.alarm(_MAX_SECONDS)
    yield
    signal.alarm(0)
    fcntl.flock(lock, fcntl.LOCK_UN)


def measured(make, share, with_flat, lock):
    """Yields what it finds, as it goes. One key serves twice, so only the compilation differs."""
    with _holding(lock, fcntl.LOCK_SH):
        call, key = make(share), jax.random.key(0)
        first, result = timed(call.run, key)
        off = np.abs(np.asarray(result.mean, float) - result.truth)
        worst = np.argmax(off - result.allowed)
        verdict = "passed" if np.all(off <= result.allowed) else "FAILED"
        yield {
            "mebibytes": _peak_bytes() / 2**20,
            "mean": np.ravel(result.mean)[worst].item(),
            "truth": np.ravel(result.truth)[worst].item(),
            "verdict": verdict if result.reliable else "FAILED: flagged",
        }
    with _holding(lock, fcntl.LOCK_EX):
        again, _ = timed(call.run, key)
        yield {"compiling": first - again, "running": again, "speed": call.work / again}
        if with_flat:
            draws = min(float(result.draws), share * _MAX_FLAT_DRAWS)
            batch = jax.jit(flat(call.draw, draws, 16)).lower(key).compile()
            yield {
                "flat": min(timed(batch, key)[0] for _ in range(2)) * float(result.draws) / draws
            }


def main(name, share, with_flat, lock_path):
    logging.getLogger("jaxnest").setLevel(logging.ERROR)
    with open(lock_path) as lock:
        for found in measured((ROWS | APPLICATIONS)[name], float(share), with_flat == "True", lock):
            print(json.dumps(found), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
