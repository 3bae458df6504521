"""How full an accelerator's tiles are, and how often they overflow. It times nothing."""

import numpy as np

import jaxnest as jn
from benchmarks.common import size
from benchmarks.gpu.cards import as_if_on_a_gpu
from jaxnest._engine import sizing


def walk(rng, laws, widths, nodes, tally):
    """Draws the levels of one tile of nodes, and recurses over the tiles of their children."""
    (law, *deeper), (width, *narrower) = laws, widths
    blocks = int(rng.multinomial(nodes, law.probabilities) @ 2 ** np.arange(law.top + 1))
    tally[3] += 1
    for start in range(0, blocks, width):
        live = min(width, blocks - start) * law.base
        tally[:3] += [live, width * law.base, 1]
        if deeper:
            walk(rng, deeper, narrower, live, tally)


def measure(depth, n):
    stages = jn.models.sine().stages
    laws = jn.READ()._scheme(jn.Nested([*[stages[1]] * depth, stages[2]])).laws
    blocks, means = [law.base for law in laws], [law.mean_blocks for law in laws]
    with as_if_on_a_gpu():
        roots, *widths = sizing.tile_widths(n, None, [1] * (depth + 1), blocks, means)
    rng, tally = np.random.default_rng(0), np.zeros(4)
    for _ in range(size(20_000)):
        walk(rng, laws, widths, roots, tally)
    return f"{tally[0] / tally[1]:.0%}", f"{tally[2] / tally[3]:.2f}"


def tables():
    rows = [[d, *measure(d, 2**40), *measure(d, 1024)] for d in (1, 2, 3)]
    yield [["depth", "a large run: lanes used", "turns", "1,024 draws: lanes used", "turns"], *rows]
