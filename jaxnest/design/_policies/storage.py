"""The file of a policy, which is also that of a checkpoint. `docs/formats.md` describes it."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnest import _archives
from jaxnest._inference.transforms.bijector import Bijector
from jaxnest.design._policies.design_bijector import DesignBijector
from jaxnest.design._policies.recurrent import Scales, Weights
from jaxnest.design._policies.signature import Signature
from jaxnest.design._policies.training import Curve

_FORMAT = _archives.Format("policy", 1, "Fit one with fit_policy.")


class PolicySpec(NamedTuple):
    """What is fixed before a training."""

    form: str  # of the experiment, the design and a user's network
    rounds: int
    key: list[int]
    bijector: Bijector
    target: np.ndarray  # a mask over the flattened theta
    design_bijector: DesignBijector
    scales: Scales
    signature: Signature
    objective: Sequence[float] = ()  # its fingerprint, which is empty for the gain


class Stored(NamedTuple):
    """The contents of a file. Only a checkpoint has an optimiser's state."""

    spec: PolicySpec
    recurrent: Weights
    own: list[np.ndarray]
    optimizer: list[np.ndarray]
    curve: Curve
    is_cut_short: bool  # whether the clock overruled the number of steps


def save(path: str | os.PathLike[str], stored: Stored, argument: str = "path") -> None:
    """Replaces the file."""
    spec = stored.spec
    groups = {
        "chart": vars(spec.bijector),
        "target": {"mask": spec.target},
        "controls": spec.design_bijector._asdict(),
        "scales": spec.scales._asdict(),
        "signature": spec.signature._asdict(),
        "tracker": stored.recurrent,
        "own": dict(enumerate(stored.own)),
        "optimizer": dict(enumerate(stored.optimizer)),
        "curve": stored.curve._asdict(),
    }
    header = {name: getattr(spec, name) for name in ("form", "rounds", "key", "objective")}
    header["cut_short"] = bool(stored.is_cut_short)
    _archives.save(path, _FORMAT.to_bytes(header, jax.device_get(groups)), argument)


def load(path: str | os.PathLike[str]) -> Stored:
    """Returns what a file holds."""
    return _FORMAT.load(path, _stored)


def _stored(header: dict[str, Any], groups: _archives.Groups) -> Stored:
    spec = PolicySpec(
        header["form"],
        header["rounds"],
        header["key"],
        Bijector(**groups["chart"]),
        groups["target"]["mask"],
        DesignBijector(**groups["controls"]),
        Scales(**groups["scales"]),
        Signature(**groups["signature"]),
        header.get("objective", ()),
    )
    own, optimizer = (_archives.in_order(groups.get(name, {})) for name in ("own", "optimizer"))
    return Stored(
        spec,
        dict(groups["tracker"]),
        own,
        optimizer,
        Curve(**groups["curve"]),
        header.get("cut_short", False),
    )
