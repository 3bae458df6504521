"""Nested risk: losses that are conditional means, with their exact laws."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import integrate, special

from jaxnest._trees import PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Portfolio:
    """The two functions of `jaxnest.risk`, as in `risk.value_at_risk(key, *portfolio, 0.99)`.

    Attributes:
        value_at_risk: The exact one, as a function of the level.
    """

    outer: Callable[[Array], PyTree]
    loss: Callable[[Array, PyTree], Array]
    value_at_risk: Callable[[float], float]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.outer, self.loss))

    def expected_shortfall(self, level: float) -> float:
        """Returns the exact expected shortfall at this level, by quadrature."""
        return float(integrate.quad(self.value_at_risk, level, 1)[0] / (1 - level))


def short_gamma() -> Portfolio:
    """The model problem of Giles and Haji-Ali (2019). The loss is `0.02 (y^2 - 1)`, y normal."""
    early, late = math.sqrt(0.02), math.sqrt(0.98)

    def loss(key: Array, y: Array) -> Array:
        other, x = jax.random.normal(key, (2,))
        return (early * y + late * x) ** 2 - (early * other + late * x) ** 2

    return Portfolio(
        jax.random.normal, loss, lambda level: 0.02 * (special.ndtri((1 - level) / 2) ** 2 - 1)
    )


def long_put() -> Portfolio:
    """A put's loss over one week (Broadie, Du and Moallemi 2011). The scenario is the stock."""
    strike, volatility, rate, week, years = 95, 0.2, 0.03, 1 / 52, 0.25

    def grown(xp: ModuleType, stock: ArrayLike, drift: float, time: float, noise: ArrayLike) -> Any:
        trend = (drift - volatility**2 / 2) * time
        return stock * xp.exp(trend + volatility * math.sqrt(time) * noise)

    def price(stock: float, time: float) -> float:
        spread, owed = volatility * math.sqrt(time), strike * math.exp(-rate * time)
        d = math.log(owed / stock) / spread + spread / 2
        return float(owed * special.ndtr(d) - stock * special.ndtr(d - spread))

    def loss(key: Array, stock: Array) -> Array:
        final = grown(jnp, stock, rate, years - week, jax.random.normal(key))
        return price(100, years) - math.exp(-rate * (years - week)) * jnp.maximum(strike - final, 0)

    return Portfolio(
        lambda key: grown(jnp, 100.0, 0.08, week, jax.random.normal(key)),
        loss,
        lambda level: (
            price(100, years)
            - price(grown(np, 100, 0.08, week, special.ndtri(level)), years - week)
        ),
    )
