"""Value of information, from a table of samples or from a model.

From a table: `evpi`, `evppi`, `evsi`, `rank` and `evsi_curve`, which are consistent but not
unbiased. From a model: `problem`, which is unbiased. `sparse_grid` and `single_level` estimate any
`E[f(E[X | Y])]` from joint samples.
"""

from jaxnest.voi._analysis import evpi, evppi, evsi, evsi_curve, rank
from jaxnest.voi._grid import single_level, sparse_grid
from jaxnest.voi._model import problem
from jaxnest.voi._tables import net_benefit

__all__ = [
    "evpi",
    "evppi",
    "evsi",
    "evsi_curve",
    "net_benefit",
    "problem",
    "rank",
    "single_level",
    "sparse_grid",
]
