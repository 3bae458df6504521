"""The work that a call gives the accelerator follows what was asked for."""

import contextlib
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stand_in
from helpers import KEY, assert_close, assert_estimates, no_compilation, normal
from jax.scipy.stats import norm

import jaxnest as jn
from jaxnest._inference.importance import tries, weights
from jaxnest._running import chunk_sizes, devices
from jaxnest._sampling import threads
from jaxnest._tracing.jaxprs import always_calls_back
from jaxnest.design._gain.problems import plan_with_remedy
from jaxnest.design._policies import training

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("ignore::DeprecationWarning:equinox")]
PLACES = {"cpu": lambda: jax.default_device(stand_in.host()), "card": contextlib.nullcontext}


@pytest.fixture(autouse=True)
def _accelerator(monkeypatch):
    monkeypatch.setattr(chunk_sizes, "_SMALL_TILES", 2**30)  # so that the least tile is 1,024
    with stand_in.accelerator():
        yield


class Callback(list):
    """The identity, in Python. It holds the number of rows in each call."""

    def __call__(self, x):
        def seen(x):
            self.append(x.size)
            return np.asarray(x)

        return jax.pure_callback(
            seen, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="broadcast_all"
        )


@pytest.mark.long
@pytest.mark.parametrize("place", PLACES)
def test_a_callback_sees_little_more_than_the_draws_that_are_used(place):
    rows = Callback()
    outer = jn.Stage(lambda key, _: normal(key) / 10, lambda _, mean: mean**2)
    problem = jn.Nested([outer, jn.Stage(lambda key, y: rows(y + normal(key) / 10), lambda x: x)])
    for goal in {"atol": 0.01}, {"atol": 1e-4}, {"max_seconds": 0.05}:
        rows.clear()
        with PLACES[place]():
            result = jn.run(KEY, problem, **goal)
        assert_estimates(result, 0.01, 1e-3)
        assert max(rows) <= 2**14
        assert sum(rows) <= 4 * result.cost + max(rows)


def test_a_callback_in_a_branch_counts_and_a_check_for_errors_does_not():
    eqx = pytest.importorskip("equinox")
    for fn, expected in [
        (lambda x: jax.lax.cond(x > 0, lambda x: Callback()(x), lambda x: x, x), True),
        (lambda x: eqx.error_if(x, x > 0, "positive"), False),
        (lambda x: Callback()(eqx.error_if(x, x > 0, "positive")), True),
    ]:
        assert always_calls_back(jax.make_jaxpr(fn)(1.0).jaxpr) == expected


@pytest.mark.long
def test_a_callback_in_a_gain_sees_as_little_beyond_the_checks_of_the_model():
    rows = Callback()
    model = jn.design.Experiment(
        normal, lambda key, x, _: rows(x) + normal(key), lambda y, x, _: norm.logpdf(y, rows(x))
    )
    result = jn.design.eig(KEY, model, 1.0, atol=0.05)
    assert_estimates(result, np.log(2) / 2, 0.03)
    assert sum(rows) <= 4 * result.cost + 2**17


@pytest.mark.long
def test_a_long_run_moves_to_a_larger_tile_and_keeps_its_draws(monkeypatch):
    tiles, tiled = [], devices.Workers._tiled
    monkeypatch.setattr(devices.Workers, "_tiled", lambda x: tiles.append(x._tile) or tiled(x))
    monkeypatch.setattr(chunk_sizes, "_TILES_IN_A_RUN", 2)
    problem = jn.Nested([jn.Stage(lambda key, _: normal(key), lambda x: x)])
    options = {"atol": 0.004, "method": jn.READ()}
    small = jn.run(KEY, problem, **options)
    assert tiles == [1024]
    monkeypatch.setattr(devices, "_REPAYING_SECONDS", 0)
    both = jn.run(KEY, problem, **options)
    assert tiles[1:-1] == [1024]
    assert 8 * 1024 <= tiles[-1] <= both.n
    assert_close((both.n, both.mean, both.stderr), (small.n, small.mean, small.stderr), 1e-5)


@pytest.mark.long
def test_a_checkpoint_takes_the_chunks_of_the_device_that_resumes_it(tmp_path):
    problem = jn.Nested([jn.Stage(lambda key, _: normal(key), lambda x: x)])
    path, chunks = tmp_path / "run.json", []
    for place, n in ("card", 2048), ("cpu", 4096), ("card", 8192):
        with PLACES[place]():
            result = jn.run(KEY, problem, max_n=n, checkpoint=path)
        chunks.append(json.loads(path.read_text().splitlines()[1])["largest_chunk"])
    assert chunks[0] == chunks[2] >= 16 * chunks[1]
    assert_close(result.mean, jn.run(KEY, problem, max_n=8192).mean, 1e-6)


def test_a_worker_thread_compiles_nothing_again():
    product, x = jax.jit(lambda x: x @ x), np.eye(2, dtype=np.float32)
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("warn"):
        product(x)
        with no_compilation(), threads.pool(1) as submit:
            assert_close(submit(product, x).result(), x)


@pytest.mark.parametrize("lanes", [1, 16])
@pytest.mark.parametrize("budget", [30, 1000])
def test_shared_lanes_give_each_case_the_tries_that_it_would_have_alone(lanes, budget):
    needed = np.int32([3, 1, 1, 40, 1, 9, 1, 1, 2, 1, 25, 1, 1, 1, 5, 1])[:lanes]

    def attempt(needed, number):
        return 1.0001 / needed, jnp.stack([jnp.sin(number + 1.0), 1.0 * number], 1)

    empty = tries.Tally(0 * needed, jnp.zeros(lanes), jnp.zeros((lanes, 2)))
    tally, counted = tries.tally_tries(attempt, jnp.asarray(needed), empty, needed > 0, 20, budget)
    alone = np.minimum(needed, 20)
    assert list(counted) == list(np.cumsum(alone) - alone < budget)
    assert list(tally.tries[counted]) == list(alone[counted])
    best = [np.sin(np.arange(n) + 1).argmax() for n in alone[counted]]
    assert list(tally.largest[counted, 1]) == best


@pytest.mark.long
@pytest.mark.parametrize("proposal", ["prior", "laplace"])
def test_the_weight_check_finds_the_same_in_batches_and_under_jit(proposal):
    """The sign of theta is unknown, so a fit at one mode misses the other."""
    model = jn.design.Experiment(
        normal,
        lambda key, x, noise: x**2 + noise * normal(key),
        lambda y, x, noise: norm.logpdf(y, x**2, noise),
        norm.logpdf,
    )

    def histogram(noise):
        (integral,) = plan_with_remedy(model, noise, proposal, None).integrals
        return weights.weight_histogram(integral, noise, 100, 2**16)

    with PLACES["cpu"]():
        alone = histogram(np.float32(0.003))
    batched = jax.jit(histogram)(jax.device_put(np.float32(0.003), stand_in.card()))
    assert alone.shares[1:].sum() > 0.2
    assert_close(jax.device_get(batched), jax.device_get(alone), 0.021)


@pytest.mark.long
def test_the_search_and_the_choice_seldom_wait():
    model, waits = jn.models.linear_gaussian(1), []
    start, options = np.full((6, 1), 0.1), {"steps": 64, "n": 64, "final_n": 256, "bounds": (-1, 2)}
    with stand_in.observed() as seen:
        best = jn.design.optimize(KEY, model, start, proposal="prior", **options)
    waits.append(sum(n for place, n in seen.waits.items() if "_optimization" in place))
    assert len(best.optima.behind) > 1
    assert model.gain(best.design) == pytest.approx(np.log(25) / 2, 0.01)
    assert sum(len(text) > 200_000 for _, text in seen.programs) <= 2  # a step, and the estimate
    with stand_in.observed() as seen:
        assert jn.design.choose(KEY, jn.models.log_normals(), np.float32([0.2, 1, 2])).design == 1
    assert max(*waits, seen.waits.total()) < 30


@pytest.mark.long
def test_a_policy_trains_on_the_same_draws_and_compiles_before_its_clock(monkeypatch):
    def train(*args, original=training.train):
        with no_compilation():
            original(*args)

    def history():
        model, start = (
            jn.models.linear_gaussian(1),
            jax.device_put(np.ones((1, 1)), stand_in.card()),
        )
        return jn.design.fit_policy(KEY, model, start, rounds=2, bounds=(-1, 2), steps=3).history

    monkeypatch.setattr(training, "train", train)
    with PLACES["cpu"]():
        expected = history()
    assert_close(history().gain, expected.gain, 1e-3)


def test_a_population_is_set_up_in_full_precision():
    root = np.float32([[1, 0], [1, 2]])
    with stand_in.observed() as seen:
        jn.design.Experiment.population(
            prior=normal,
            individual=lambda key, mean: mean + root @ normal(key, (2,)),
            log_individual=lambda x, mean: norm.logpdf(np.linalg.inv(root) @ (x - mean)).sum(),
            simulate=lambda key, _, x, design: x + normal(key, (2,)),
            log_likelihood=lambda y, _, x, design: norm.logpdf(y, x).sum(),
            subjects=3,
        )
    assert any("dot_general" in text for _, text in seen.programs)
    assert not seen.with_rounded_products


def test_the_stand_in_sees_what_it_looks_for():
    x = jnp.ones((3, 3))
    with stand_in.observed() as seen, jax.default_matmul_precision(None):
        for _ in range(2):
            jax.jit(lambda x: sum(jnp.sin(i * x) @ x for i in range(99)))(x)
        jn.estimate(KEY, jn.Nested([jn.Stage(lambda key, _: normal(key), abs)]), 64).interval()
    assert len(seen.compiled_twice) == 1
    assert len(seen.with_rounded_products) == 2
    assert seen.waits.total() >= 1
