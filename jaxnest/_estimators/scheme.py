"""A method with every choice made, as the engine and a checkpoint need it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxnest._estimators import layers
from jaxnest._estimators.adaptive import Adaptive
from jaxnest._estimators.levels import Law
from jaxnest._problem.tiled import OnTiles

# Student's t with 31 degrees of freedom is within 4% of the normal law at 95%. Half as many would
# halve the variance at best, and leave the standard error itself uncertain by a fifth.
SCRAMBLINGS = 32

_FORMS: dict[str, type[layers.SingleTerm] | None] = {
    "default": layers.BaseAndCorrection,
    "published": layers.SingleTerm,
    "independent": layers.IndependentBaseTerm,
    "nested": None,
}


@dataclasses.dataclass(frozen=True)
class Scheme:
    """A method with every choice made for one problem."""

    layer: type[layers.SingleTerm] | None  # None for nested Monte Carlo
    laws: tuple[Law, ...]
    sizes: tuple[int, ...]
    smooth: tuple[bool, ...]
    cap: int | None
    detailed: bool = False
    jumps: tuple[bool, ...] = ()  # the stages whose value may jump in the inner mean
    duals: int = 0  # the inputs whose derivatives travel with the values, and are not judged
    planned: frozenset[int] = frozenset()  # the stages whose nodes set their own effort
    scramblings: int = 0  # of the Sobol points; with none, the draws are pseudo-random

    def layers(
        self, stages: Sequence[OnTiles], strict: bool
    ) -> Sequence[layers.Fixed | layers.SingleTerm]:
        """Returns the engine's layers for every stage but the last."""
        if self.layer is None:
            most = min(self.cap or 16, 16)
            return [
                layers.Fixed(
                    stage, self.duals, size, max(b for b in range(1, most + 1) if size % b == 0)
                )
                for stage, size in zip(stages[:-1], self.sizes, strict=True)
            ]
        own = self.planned if self.layer is layers.BaseAndCorrection else ()
        return [
            (Adaptive if depth in own else self.layer)(
                stage, self.duals, law, strict, self.detailed
            )
            for depth, (stage, law) in enumerate(zip(stages[:-1], self.laws, strict=True))
        ]

    def record(self) -> dict[str, Any]:
        """Returns the choices that decide the draws, as JSON. Checkpoints store this."""
        form = next(name for name, layer in _FORMS.items() if layer is self.layer)
        laws = [{"rate": law.rate, "base": law.base, "head": list(law.head)} for law in self.laws]
        points = {"scramblings": self.scramblings} if self.scramblings else {}
        return {"form": form, "laws": laws, "sizes": list(self.sizes)} | points

    @staticmethod
    def from_record(record: dict[str, Any], like: "Scheme") -> "Scheme":
        """Returns `like`, with the recorded choices."""
        laws = tuple(Law(law["rate"], law["base"], tuple(law["head"])) for law in record["laws"])
        return dataclasses.replace(
            like,
            layer=_FORMS[record["form"]],
            laws=laws,
            sizes=tuple(record["sizes"]),
            scramblings=record.get("scramblings", 0),
        )

    @property
    def mean_children(self) -> list[float]:
        """The mean number of children of a node at each depth."""
        extra = self.layer is layers.IndependentBaseTerm
        return [*self.sizes, *(law.base * (law.mean_blocks + extra) for law in self.laws)]
