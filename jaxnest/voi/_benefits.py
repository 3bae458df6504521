"""Net benefits from costs and effects, as an array that keeps its labels."""

import os
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxnest.voi import _tables as tables


class Labels(NamedTuple):
    """The labels of the three axes of net benefits. Any may be None."""

    index: Any = None
    numbers: np.ndarray | None = None
    columns: Any = None
    willingness_to_pay: Any = None


class NetBenefit(np.ndarray):
    """A NumPy array with the `index`, `columns` and `willingness_to_pay` that it was made from.

    They follow it through indexing, arithmetic, copies and pickles. Other operations drop them.
    """

    _labels = Labels()

    def __getattr__(self, name: str) -> Any:
        if name in Labels._fields and (labels := getattr(self._labels, name)) is not None:
            return labels
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def to_numpy(self) -> np.ndarray:
        """Returns the array without its labels."""
        return self.view(np.ndarray)

    def __getitem__(self, key: Any) -> Any:
        found = self.to_numpy()[key]
        if np.ndim(found) not in (2, 3) or self.ndim not in (2, 3) or not found.size:
            return found

        def along(axis: int, labels: Any) -> Any:
            """Returns the labels of an axis after indexing, if it is still that axis."""
            if labels is None or self.ndim < -axis:
                return labels
            places = np.arange(self.shape[axis], dtype=np.int32).reshape(-1, *[1] * (-axis - 1))
            places = np.broadcast_to(places, self.shape)[key]
            if found.ndim < -axis:
                return labels[places.flat[0]] if np.ptp(places) == 0 else None
            lines = np.moveaxis(places, axis, -1).reshape(-1, found.shape[axis])
            return labels[lines[0]] if (lines == lines[:1]).all() else None

        return _labelled(found, Labels(*map(along, (-2, -2, -1, -3), self._labels)))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if array is self:
            return self
        plain = np.asarray(array)
        if context is not None and plain.shape == self.shape:
            return _labelled(plain, self._labels)
        return plain[()] if return_scalar else plain

    def copy(self, order: Any = "C") -> "NetBenefit":
        return _labelled(self.to_numpy().copy(order), self._labels)

    def __copy__(self) -> "NetBenefit":
        return self.copy()

    def __deepcopy__(self, memo: object) -> "NetBenefit":
        return self.copy()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _labelled, (self.to_numpy(), self._labels)


def _labelled(values: np.ndarray, labels: Labels) -> NetBenefit:
    result = values.view(NetBenefit)
    result._labels = labels
    return result


def net_benefit(costs: Any, effects: Any, willingness_to_pay: Any) -> np.ndarray:
    """Computes the net benefit `willingness_to_pay * effects - costs`, in float64.

    Args:
        costs: A table `(rows, options)` of costs.
        effects: A table `(rows, options)` of effects. Options are matched by name, as `cost_new` is
            with `QALY new`. If the names have nothing in common, they are matched by position.
        willingness_to_pay: A number, or a sequence of them.

    Returns:
        `(rows, options)`, or for a sequence `(values, rows, options)`. The other functions accept
        both, and give an entry for each value. The array keeps the tables' row index, the options'
        names and these values, so that inputs in another order are refused.

    Raises:
        ValueError: If the two tables differ in their rows or options, or have a missing value.
        TypeError: If a table holds text.

    Examples:
        >>> import jaxnest as jn
        >>> print(jn.voi.net_benefit([[0, 900]], [[1.0, 1.25]], 4000).to_numpy())
        [[4000. 4100.]]
    """
    cost, effect = tables.read("costs", costs), tables.read("effects", effects)
    tables.check_rows(1, cost, effect)
    for reason in cost.reasons + effect.reasons:
        raise ValueError(reason)
    if len(cost.columns) != len(effect.columns):
        raise ValueError(
            f"costs has {len(cost.columns)} options but effects has {len(effect.columns)}."
        )
    price = np.asarray(willingness_to_pay, np.float64)
    if price.ndim > 1 or price.size == 0 or not np.isfinite(price).all():
        raise ValueError(
            f"willingness_to_pay must be one or more finite numbers, got {willingness_to_pay!r}."
        )
    names, order = _matched(cost.columns, effect.columns)
    labels = Labels(
        effect.index if cost.index is None else cost.index,
        effect.numbers if cost.numbers is None else cost.numbers,
        np.fromiter(names, object),
        price.copy()[()],
    )
    return _labelled(price[..., None, None] * effect.values[:, order] - cost.values, labels)


def _matched(costs: list[Any], effects: list[Any]) -> tuple[list[Any], list[int]]:
    """Returns the options' names, and for each the place of its effects."""
    readings = [(read(costs), read(effects)) for read in (list, _own_words, _own_letters)]
    keyed = [[[str(x).casefold() for x in side] for side in reading] for reading in readings]
    for (names, _), (first, second) in zip(readings, keyed, strict=True):
        if len(set(first)) == len(first) and set(first) == set(second):
            shown = [own if own != "" else full for own, full in zip(names, costs, strict=True)]
            return shown, [second.index(key) for key in first]
    ours, theirs = ([set(key.split()) for key in side] for side in keyed[1])
    for place, words in enumerate(ours):
        shared = [len(words & other) for other in theirs]
        if max(shared) > shared[place] and isinstance(costs[place], str):
            raise ValueError(
                f"costs has the options {costs} but effects has {effects}. They seem to be in "
                "different orders, and do not all match by name. Give them the same names."
            )
    return costs, list(range(len(costs)))


def _own_words(names: list[Any]) -> list[str]:
    """Returns each name without the words that all have."""
    split = [
        re.findall(r"[^\W\d_]+|\d+", re.sub("([a-z])([A-Z])", r"\1 \2", str(x))) for x in names
    ]
    common = set.intersection(*({word.casefold() for word in words} for words in split))
    return [" ".join(x for x in words if x.casefold() not in common) for words in split]


def _own_letters(names: list[Hashable]) -> list[str]:
    """Returns each name without the start and the end that all have."""
    texts = list(map(str, names))
    for _ in range(2):
        common = len(os.path.commonprefix(texts))  # noqa: RUF071  (they are no paths)
        texts = [text[common:][::-1] for text in texts]
    return texts
