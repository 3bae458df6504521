"""A lab's loop of `update` and `choose`, and a choice of sensors against the exact greedy one."""

import jax
import numpy as np

import jaxnest as jn
from benchmarks.common import cold, settings, timed

KEY = jax.random.key(0)


def loop():
    model, theta = jn.models.temporal_discounting(), {"log_k": -3.0, "alpha": 2.0}
    offers = np.array([[[now, days]] for now in (30, 50, 70) for days in np.geomspace(1, 3000, 20)])

    def turn(key, belief):
        choice_key, answer_key, key = jax.random.split(key, 3)
        offer = jn.design.choose(choice_key, belief, offers).design
        return jn.design.update(key, belief, offer, model.simulate(answer_key, theta, offer))

    belief, seconds = model, []
    for key in jax.random.split(KEY, 4 if settings["quick"] else 50):
        took, belief = timed(turn, key, belief)
        seconds.append(took)
    return [
        ["seconds for a turn", "the first", "then, the median", "the most"],
        [
            "temporal discounting, 60 offers, 50 rounds",
            *(f"{x:.2g}" for x in (seconds[0], np.median(seconds[1:]), max(seconds[1:]))),
        ],
    ]


def sensors():
    rows = [["5 of 200 sensors", "gain", "exact greedy gain", "seconds, with compilation"]]
    for size in 3, 10:
        model = jn.models.linear_gaussian(size)
        options, greedy = np.random.default_rng(0).normal(size=(200, 1, size)), []
        for _ in range(5):
            left = [i for i in range(200) if i not in greedy]
            greedy.append(max(left, key=lambda i: model.gain(options[[*greedy, i], 0])))
        seconds, choice = cold(lambda: jn.design.choose(KEY, model, options, size=5))
        gains = (f"{model.gain(options[x, 0]):.3f}" for x in (np.array(choice.indices), greedy))
        rows.append([f"{size} parameters", *gains, f"{seconds:.0f}"])
    return rows


def tables():
    yield loop()
    yield sensors()
