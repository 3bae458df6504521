"""The tuned method against the default."""

import jax
import numpy as np

import jaxnest as jn
from benchmarks.common import basket, estimator, variance_times_time
from jaxnest._estimators.method import method_for


def noisy_inner():
    def step(scale):
        return lambda key, y: y + scale * jax.random.normal(key)

    return jn.Nested(
        [jn.Stage(step(1), lambda y, mean: mean**2), jn.Stage(step(8), lambda x: x)], 0.0
    )


def tables():
    linear = jn.models.linear_gaussian(1, noise=0.1)
    problems = {
        "sine": jn.models.sine(),
        "basket put": basket(),
        "2.3 nats, prior as proposal": jn.design.problem(linear, linear.start, proposal="prior"),
        "square of a very noisy mean": noisy_inner(),
    }
    rows = [["problem", "tuned bases", "variance x time, tuned over default"]]
    for name, problem in problems.items():
        default = method_for(problem, None)
        tuned = jn.tune(jax.random.key(0), problem, tiles=name.startswith("square"))
        if tuned == default:
            rows.append([name, "keeps the default", "1"])
            continue
        cost = variance_times_time(
            {
                m: estimator(problem, 2 ** int(np.log2(1e8 / m.expected_cost(problem))), m)
                for m in (tuned, default)
            }
        )
        rows.append([name, tuned.base, f"{cost[tuned] / cost[default]:.2f}"])
    yield rows
