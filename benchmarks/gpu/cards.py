"""The cards, and compilation for one that is absent. That needs XLA's CUDA plugin and `ptxas`."""

import contextlib
import time
from typing import NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies


class Card(NamedTuple):
    """From NVIDIA's data sheets."""

    name: str
    capability: tuple[int, int]
    cores: int  # multiprocessors, each with 64 float32 units
    gigahertz: float
    bandwidth: int  # bytes a second
    memory: int
    cache: int
    threads: int  # of a multiprocessor
    shared: int  # bytes of a multiprocessor

    @property
    def rate(self):
        """Operations a second, with one for each unit and cycle."""
        return self.cores * 64 * self.gigahertz * 1e9

    def device(self):
        description = f"""
            platform_name: "CUDA"  device_description_str: "{self.name}"
            gpu_device_info {{
              cuda_compute_capability {{ major: {self.capability[0]} minor: {self.capability[1]} }}
              core_count: {self.cores}  fpus_per_core: 64  clock_rate_ghz: {self.gigahertz}
              memory_bandwidth: {self.bandwidth}  device_memory_size: {self.memory}
              l2_cache_size: {self.cache}  threads_per_core_limit: {self.threads}
              threads_per_warp: 32  threads_per_block_limit: 1024
              shared_memory_per_block: 49152  shared_memory_per_core: {self.shared}
              shared_memory_per_block_optin: {self.shared - 1024}
              registers_per_block_limit: 65536  registers_per_core_limit: 65536
              block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
            }}"""
        options = {"target_config": description, "topology": "1x1x1"}
        return topologies.get_topology_desc(self.name, "cuda", **options).devices[0]


T4 = Card("T4", (7, 5), 40, 1.59, 320 * 10**9, 15 * 2**30, 4 * 2**20, 1024, 64 * 2**10)
A100 = Card("A100", (8, 0), 108, 1.41, 1555 * 10**9, 40 * 2**30, 40 * 2**20, 2048, 164 * 2**10)
CARDS = T4, A100


@contextlib.contextmanager
def as_if_on_a_gpu():
    """The library takes its accelerator path. What it computes at once still runs on the CPU."""
    with mock.patch("jax.default_backend", return_value="gpu"):
        yield


def compiled_for(card, fn, *args):
    """`fn(key, *args)` compiled for the card, and the seconds that XLA took."""
    sharding = jax.sharding.SingleDeviceSharding(card.device())
    like = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
        (jax.random.key(0), *args),
    )
    with as_if_on_a_gpu():
        lowered = jax.jit(fn).lower(*like)
    began = time.perf_counter()
    compiled = lowered.compile({"xla_gpu_autotune_level": "0"})
    return compiled, time.perf_counter() - began
