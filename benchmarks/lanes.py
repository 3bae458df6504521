"""How full the tiles are at the accelerators' default size. It counts lanes, and times nothing."""

from unittest import mock

import numpy as np

import jaxnest as jn
from jaxnest._engine import sizing


def walk(rng, laws, widths, nodes, tally):
    """Draws the levels of one tile of nodes, and recurses over the tiles of their children."""
    (law, *deeper), (width, *narrower) = laws, widths
    blocks = int(rng.multinomial(nodes, law.probabilities) @ 2 ** np.arange(law.top + 1))
    for start in range(0, blocks, width):
        live = min(width, blocks - start) * law.base
        tally += [live, width * law.base, 1]
        if deeper:
            walk(rng, deeper, narrower, live, tally)


def measure(depth, method, batches=20):
    stages = jn.models.sine().stages
    laws = method._scheme(jn.Nested([*[stages[1]] * depth, stages[2]])).laws
    with mock.patch.object(sizing, "on_cpu", return_value=False):
        roots, *widths = sizing.tile_widths(
            2**40,
            None,
            [1] * (depth + 1),
            [law.base for law in laws],
            [law.mean_blocks for law in laws],
        )
    rng, tally = np.random.default_rng(0), np.zeros(3)
    for _ in range(batches):
        walk(rng, laws, widths, roots, tally)
    return f"{tally[0] / tally[1]:.0%}", f"{tally[2] / batches:,.0f}"


def tables():
    rows = [[d, *measure(d, jn.READ()), *measure(d, jn.READ.published(0.6))] for d in (1, 2, 3)]
    header = ["depth", "`READ()`: lanes used", "turns", "published: lanes used", "turns"]
    yield [header, *rows]
