"""Reference problems. Each has its known value as `.truth`."""

from jaxnest.models._choices import constant_elasticity, temporal_discounting
from jaxnest.models._contracts import Market, independent_normals, max_call, put
from jaxnest.models._decisions import noisy_signs, two_normals, wound_dressings
from jaxnest.models._dynamics import cart_pole, double_pendulum, pendulum
from jaxnest.models._experiments import (
    death_process,
    linear_gaussian,
    log_normals,
    logistic_regression,
    pharmacokinetics,
    source_location,
)
from jaxnest.models._fields import diffusion, gaussian_field
from jaxnest.models._nested import noncentral_t, sigmoid, sine
from jaxnest.models._populations import warfarin
from jaxnest.models._portfolios import long_put, short_gamma
from jaxnest.models._queues import lindley_queue, mm1_wait

__all__ = [
    "Market",
    "cart_pole",
    "constant_elasticity",
    "death_process",
    "diffusion",
    "double_pendulum",
    "gaussian_field",
    "independent_normals",
    "lindley_queue",
    "linear_gaussian",
    "log_normals",
    "logistic_regression",
    "long_put",
    "max_call",
    "mm1_wait",
    "noisy_signs",
    "noncentral_t",
    "pendulum",
    "pharmacokinetics",
    "put",
    "short_gamma",
    "sigmoid",
    "sine",
    "source_location",
    "temporal_discounting",
    "two_normals",
    "warfarin",
    "wound_dressings",
]
