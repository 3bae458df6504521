"""Tells a sampler's own columns, such as `lp__` and `.chain`, from the parameters.

A name that a parameter might have too, such as `energy` or `chain`, counts only with more evidence:
a column that samplers write beside it, or values that count the rows.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike

CHAINS = "chain", "chains", "walker", "walkers"
_ALSO_INPUTS = "iterations", "sample", "samples", "step", "steps"  # of a simulator, on a grid
DRAWS = "draw", "draws", "iteration", "iter", *_ALSO_INPUTS
LOG_WEIGHT = ".log_weight"  # of R's posterior package
# What pandas and R call the row numbers in a CSV file's first column.
_ROW_NUMBERS = re.compile(r"|x|index|row|level_0|unnamed: 0|\.\.\.1")
# Stan reserves names that end in two underscores. PyMC gives them to transformed parameters.
_STAN = re.compile(r".*__")
_TRANSFORMED = re.compile(
    r".+_(log|logodds|interval|lowerbound|upperbound|simplex|stickbreaking|ordered|circular|"
    r"zerosum|sumto1|log_exp_m1|chain|cholesky.*)__"
)
# The groups of ArviZ's `to_dataframe` that hold no draws of the posterior's parameters.
_GROUPS = re.compile(
    r"(warmup_|unconstrained_).*|prior.*|sample_stats.*|log_(likelihood|prior)|"
    r"posterior_predictive|predictions"
)
# Of PyMC, nutpie, ArviZ, Turing, NumPyro and BlackJAX.
_STATISTICS = re.compile(
    r"diverging|is_divergent|is_turning|numerical_error|tree_(depth|size)|(reached_)?max_?(tree)?depth"
    r"(_reached)?|(nom_step_size|step_size_(bar|nom))|(max_)?(hamiltonian_)?energy_error|"
    r"hamiltonian_energy|is_accept(ed)?|mean_tree_accept|(mean_)?accept_prob|perf_counter_\w+|"
    r"process_time_diff|(largest|smallest)_eigval|index_in_trajectory|model_logp|n_leapfrog|"
    r"num_(integration_steps|trajectory_expansions)"
)
_BESIDE_STATISTICS = re.compile(
    r"energy|potential_energy|step_?size|(n|num)_steps|acceptance_rate|accept(ed)?|divergences|tune"
)
_LOG_DENSITIES = re.compile(r"lp|lprior|deviance|log_?(density|joint|prior|likelihood)")
_LOG_CHANCES = re.compile(r"log_?(p|prob)")  # PyMC's density, but beside `lp__` a parameter


def own_columns(columns: Mapping[Hashable, ArrayLike]) -> list[Hashable]:
    """Returns the names of the columns that are the sampler's own."""
    texts = {name: _text(name) for name, x in columns.items() if np.ndim(x) == 1}
    has_statistics = any(map(_STATISTICS.fullmatch, texts.values()))
    certain = [name for name in columns if _is_certain(name)]
    counters = [name for name in texts if _is_counter(name, columns[name])]
    if not any(_role(x) in CHAINS for x in counters):
        counters = [x for x in counters if _role(x) not in _ALSO_INPUTS]
    is_samplers = has_statistics or certain or any(_role(x) in CHAINS + DRAWS for x in counters)
    found = {*certain, *counters}
    for name, text in texts.items():
        if has_statistics and (_STATISTICS.fullmatch(text) or _BESIDE_STATISTICS.fullmatch(text)):
            found.add(name)
        if is_samplers and _LOG_DENSITIES.fullmatch(text):
            found.add(name)
        if has_statistics and _LOG_CHANCES.fullmatch(text):
            found.add(name)
    return [name for name in columns if name in found]


def labels_of(columns: Mapping[Hashable, ArrayLike]) -> tuple[Any, Any]:
    """Returns the chain of each row and its place in that chain, or None for what is not there."""
    roles = {_role(name): x for name, x in columns.items() if np.ndim(x) == 1}
    chain, place = (
        next((roles[x] for x in names if x in roles), None) for names in (CHAINS, DRAWS)
    )
    return chain, place


def _text(name: Hashable) -> str:
    return name.lower() if isinstance(name, str) else "?"


def _role(name: Hashable) -> str:
    return _text(name).strip("._")


def _is_certain(name: Hashable) -> bool:
    if isinstance(name, tuple):
        return len(name) > 1 and bool(_GROUPS.fullmatch(_text(name[0])))
    text = _text(name)
    is_stans = _STAN.fullmatch(text) and not _TRANSFORMED.fullmatch(text)
    return bool(is_stans) or text in (".chain", ".iteration", ".draw", LOG_WEIGHT)


def _is_counter(name: Hashable, column: ArrayLike) -> bool:
    """Returns whether a column has the name and the values of chain, draw or row numbers."""
    role, x = _role(name), np.asarray(column)
    if not (role in CHAINS + DRAWS or _ROW_NUMBERS.fullmatch(role)) or len(x) < 2:
        return False
    if x.dtype.kind not in "iuf":
        return role in CHAINS and x.dtype.kind != "b"
    if not (x == np.round(x)).all():
        return False
    values, counts = np.unique(x, return_counts=True)
    steps = np.diff(x.astype(float))
    if role in CHAINS:  # in runs, or of equal lengths in any order
        return bool(np.count_nonzero(steps) < 2 * len(values) or not np.ptp(counts))
    if role == "x":  # R's is a capital, and counts from 1
        return name == "X" and np.array_equal(x, np.arange(len(x)) + 1)
    if role not in DRAWS:  # a grid's slowest input is sorted too, but it repeats its values
        return bool(x.min() in (0, 1) and (steps == 1).mean() > 0.9)
    is_ordered = len(values) >= 8 and (steps >= 0).mean() > 0.9 and counts.max() <= len(x) / 8
    return bool(is_ordered or (len(values) >= 8 and not np.ptp(counts)))
