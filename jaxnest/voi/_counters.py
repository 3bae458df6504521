"""Tells a column of row numbers from an option or a parameter."""

import re
from collections.abc import Hashable

import numpy as np

_FEWEST = 10  # rows; fewer could count by chance
_NAMES = re.compile(
    r"(psa|mc)?(iter(ation)?|sim(ulation)?|run|draw|sample|rep(licate)?|trial|row|obs|index|)"
    r"(id|no|nr|num(ber)?|index|)|unnamed\d+|[xin]|v1"
)


def counts(values: np.ndarray) -> bool:
    """Returns whether the values are the whole numbers from 0 or 1 on, in any order."""
    if len(values) < _FEWEST or values.min() not in (0, 1) or np.ptp(values) != len(values) - 1:
        return False
    return _are_distinct_and_whole(values)


def is_counter(name: Hashable, values: np.ndarray) -> bool:
    """Returns whether a named column surely holds row numbers.

    Rows may be sorted, or some left out.
    """
    if not isinstance(name, str) or len(values) < _FEWEST:
        return False
    word = re.sub(r"[\W_]|^\.\.\.\d+", "", name.casefold())
    if not _NAMES.fullmatch(word):
        return counts(values) and bool((np.diff(values) == 1).all())
    # A name such as "trial" could be an option's, so it needs dense numbers too.
    is_telling = bool(re.search("iter|simul|index|row|unnamed|^(sim|id|)$", word))
    is_dense = values.min() >= 0 and values.max() <= 2 * len(values)
    return bool(is_telling or is_dense) and _are_distinct_and_whole(values)


def _are_distinct_and_whole(values: np.ndarray) -> bool:
    return bool((values % 1 == 0).all()) and len(np.unique(values)) == len(values)
