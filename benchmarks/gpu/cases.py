"""What is compiled for a GPU, each beside the same simulator calls as one flat batch."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxnest as jn
from benchmarks.common import basket, size
from benchmarks.gpu.cards import as_if_on_a_gpu
from jaxnest._engine.sizing import root_class
from jaxnest._inference.importance.weights import weight_histogram
from jaxnest._sampling.job import prepare
from jaxnest._sampling.kernels import expansion_for
from jaxnest._tracing.compiled import Compiled
from jaxnest._trees import is_concrete
from jaxnest.design._gain.problems import plan_with_remedy

_BATCH = 2**24  # numbers of the flat batch's state, at a time


class Case(NamedTuple):
    fn: Callable  # of a key and `args`
    flat: Callable | None = None  # of a key
    args: tuple = ()
    steps: int = 0  # if any, what is reported is one turn of the loop of that many
    is_timed: bool = True  # false if the turns of its loops, or its calls, are unknown


def flat(call, count, width=1):
    """`count` calls of `call(key)`, summed."""
    batches = -(-int(count) * width // _BATCH)

    def batch(key):
        values = jax.vmap(call)(jax.random.split(key, int(count) // batches))
        return sum(leaf.sum() for leaf in jax.tree.leaves(values))

    return lambda key: jax.lax.map(batch, jax.random.split(key, batches)).sum()


def _calls(problem, method=None):
    """The mean number of nodes of a replicate."""
    scheme = prepare(jax.random.key(0), problem, method)[0].scheme
    return np.cumprod([1, *scheme.mean_children]).sum()


def _flat_of(problem, n, method=None):
    last, init = problem.stages[-1], jnp.asarray(problem.init)
    calls = n * _calls(problem, method)
    return flat(lambda key: last.value(last.sample(key, init)), calls, init.size)


def _estimate(problem, n, method=None):
    floor = _flat_of(problem, size(n), method)
    return Case(lambda key: jn.estimate(key, problem, size(n), method=method), floor)


def sine(scale=1):
    return _estimate(jn.models.sine(), 1e8 * scale)


def sine_in_large_blocks():
    return _estimate(jn.models.sine(), 1e7, jn.READ(base=16, points="sobol"))


def lanes_of_sine():
    """In a tile at each depth below the roots."""
    job = prepare(jax.random.key(0), jn.models.sine(), None)[0]
    with as_if_on_a_gpu():
        tiles = expansion_for(job, (), root_class(size(1e8)), strict=False)
    return [width * x.block for width, x in zip(tiles.widths[1:], tiles.layers, strict=True)]


def replicates():
    problem, n = jn.models.sine(), size(1e7)

    def fn(key):
        return jax.vmap(lambda key: jn.replicate(key, problem))(jax.random.split(key, n))

    return Case(fn, _flat_of(problem, n, jn.READ()))


def sine_gradient():
    problem, n = jn.models.sine(), size(1e8)

    def fn(key):
        return jax.grad(lambda y: jn.estimate(key, jn.Nested(problem.stages, y), n).mean)(1.5)

    return Case(fn, _flat_of(problem, n))


def basket_put(scale=1):
    return _estimate(basket(), 1e8 * scale)


def wide_put():
    return _estimate(basket(assets=1000), 1e6)


def wide_gradient():
    def value(key, spots):
        put = jn.models.put(jn.models.Market(assets=1000, spot=spots), dates=3)
        return jn.estimate(key, jn.stopping.problem(*put), size(1e6)).mean

    return Case(jax.grad(value, 1), None, (np.full(1000, 100, np.float32),))


def _flat_gain(model, design, problem, n, differentiate):
    """A draw of theta and its likelihood, perhaps with the gradient, for each node."""
    y = model.simulate(jax.random.key(0), model.prior(jax.random.key(1)), design)
    call = jax.value_and_grad(model.log_likelihood, 2) if differentiate else model.log_likelihood
    return flat(lambda key: call(y, model.prior(key), design), n * _calls(problem), y.size)


def _drug(n, differentiate):
    model = jn.models.pharmacokinetics()
    times = jnp.asarray(model.start)

    def gain(key, times):
        return jn.design.eig(key, model, times, n).mean

    fn = jax.value_and_grad(gain, 1) if differentiate else gain
    floor = _flat_gain(model, times, jn.design.problem(model, times), n, differentiate)
    return Case(lambda key: fn(key, times), floor)


def drug(scale=1):
    return _drug(size(1e7 * scale), False)


def drug_gradient():
    return _drug(size(1e7), True)


def optimize():
    model = jn.models.pharmacokinetics()
    times, options = jnp.asarray(model.start), {"steps": 50, "bounds": (0, 24)}
    floor = _flat_gain(model, times, jn.design.problem(model, times), 64, True)
    return Case(
        lambda key: jn.design.optimize(key, model, times, **options).design, floor, steps=50
    )


def learned():
    model, n = jn.models.source_location(), size(1e6)
    sensors = jnp.asarray(np.random.default_rng(0).normal(size=(30, 2)))
    proposal = jn.design.fit_proposal(jax.random.key(0), model, sensors, steps=1)
    method = jn.READ(base=256, points="sobol")
    problem = jn.design.problem(model, sensors, proposal=proposal, method=method)
    problem = dataclasses.replace(problem, _checks=None)  # which runs on the host
    return Case(
        lambda key: jn.estimate(key, problem, n).mean, _flat_gain(model, sensors, problem, n, False)
    )


def mixed_model():
    """32 subjects, each with a level around theta that its readings show."""
    normal = jax.random.normal
    return jn.design.Experiment.population(
        prior=normal,
        log_prior=norm.logpdf,
        individual=lambda key, mean: mean + normal(key),
        log_individual=norm.logpdf,
        simulate=lambda key, _, level, doses: doses * level + normal(key, doses.shape),
        log_likelihood=lambda y, _, level, doses: norm.logpdf(y, doses * level).sum(),
        subjects=32,
    )


def variance():
    model, objective, n = jn.models.pharmacokinetics(), jn.design.Variance(), size(1e7)
    return Case(lambda key: jn.design.utility(key, model, model.start, n, objective=objective).mean)


def population():
    model = mixed_model()
    return Case(lambda key: jn.design.eig(key, model, np.ones(4), size(1e6)).mean)


def field():
    model = jn.models.gaussian_field()
    return Case(lambda key: jn.design.eig(key, model, model.start, size(1e6)).mean, is_timed=False)


def weight_check():
    model = jn.models.pharmacokinetics()

    def fn(_, times):
        (integral,) = plan_with_remedy(model, times, None, None).integrals
        return weight_histogram(integral, times, 2**14, 0)

    return Case(fn, None, (np.float32(model.start),), is_timed=False)


def _programs_of(call):
    """One call of each program that a loop on the host makes. The loop is run, on the CPU."""
    found, original = {}, Compiled.__call__

    def recorded(self, *args):
        if is_concrete(args) and self.is_concrete:
            found.setdefault(self.traced, jax.tree.map(jnp.asarray, (self.constants, args)))
        return original(self, *args)

    with as_if_on_a_gpu(), mock.patch.object(Compiled, "__call__", recorded):
        call(jax.random.key(0))

    def fn(_, *inputs):
        return [traced(*x) for traced, x in zip(found, inputs, strict=True)]

    return Case(fn, None, tuple(found.values()), is_timed=False)


def update():
    model = jn.models.pharmacokinetics()
    y = model.simulate(jax.random.key(1), model.prior(jax.random.key(2)), model.start)
    return _programs_of(lambda key: jn.design.update(key, model, model.start, y))


def choose():
    model, candidates = jn.models.log_normals(), np.float32([0.2, 1, 2])
    return _programs_of(lambda key: jn.design.choose(key, model, candidates, n=256))


def simulated_study(model, study, rounds, key):
    theta_key, init_key, key = jax.random.split(key, 3)
    theta = model.prior(theta_key)

    def turn(state, keys):
        design = study.design(study.choose(keys[0], state))
        return study.update(keys[1], state, design, model.simulate(keys[2], theta, design)), None

    return jax.lax.scan(turn, study.init(init_key), jax.random.split(key, (rounds, 3)))[0]


def sequential():
    model = jn.models.temporal_discounting()
    offers = np.array([[[now, days]] for now in (30, 50, 70) for days in np.geomspace(1, 3000, 17)])

    def fn(key):
        study = jn.design.sequential(model, offers, rounds=20)
        many = jax.vmap(lambda key: simulated_study(model, study, 20, key).mean)
        return many(jax.random.split(key, 1000))

    return Case(fn, steps=20, is_timed=False)


def risk():
    book = jn.models.short_gamma()
    return _programs_of(lambda key: jn.risk.value_at_risk(key, *book, 0.9, rtol=0.5))


def stopping_value():
    put = jn.models.put(jn.models.Market(assets=5))
    return _programs_of(lambda key: jn.stopping.value(key, *put, atol=0.5))


def sparse_grid():
    rows = np.zeros((size(2**20), 2), np.float32), np.zeros((size(2**20), 3), np.float32)
    return Case(lambda _, x, y: jn.voi.sparse_grid(jnp.max, x, y).mean, None, rows)


CASES = {
    "`estimate`, sine, 10^8": sine,
    "the same at `base=16`, 10^7": sine_in_large_blocks,
    "`vmap(replicate)`, sine, 10^7": replicates,
    "gradient, sine, 10^8": sine_gradient,
    "basket put, 10^8": basket_put,
    "put on 1,000 assets, 10^6": wide_put,
    "its 1,000 deltas": wide_gradient,
    "`eig`, pharmacokinetics, 10^7": drug,
    "its gradient": drug_gradient,
    "a step of `ascent` or `optimize`, 64": optimize,
    "`eig`, learned, source location, 10^6": learned,
    "sparse grid, 2^20 rows": sparse_grid,
    "`utility`, pharmacokinetics, 10^7": variance,
    "`eig`, 32 subjects, 10^6": population,
    "`eig`, a field of 1,000, 10^6": field,
    "weight check, 2^14 outcomes": weight_check,
    "a round of `sequential`, 1,000 studies": sequential,
    "the programs of `update`": update,
    "the programs of `choose`": choose,
    "the programs of `risk`": risk,
    "the programs of `stopping.value`": stopping_value,
}
