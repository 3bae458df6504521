import gc
import os
import pathlib

import hypothesis
import jax
import pytest

ON_GPU = "JAXNEST_TEST_GPU" in os.environ  # as `make test-on-gpu` has it
DEFAULT_XLA = ON_GPU or "JAXNEST_TEST_DEFAULT_XLA" in os.environ

# Any other run is on the CPU, whatever the machine has. On a GPU the workers share the memory.
os.environ["JAX_PLATFORMS"] = "cuda,cpu" if ON_GPU else "cpu"
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"])

# Most of the suite's time would be compilation. These two settings make it four times faster,
# and the code five times slower, so tests that draw a lot are marked `optimised`.
flags = ["--xla_cpu_use_fusion_emitters=false"] if jax.__version_info__ < (0, 11) else []
jax.config.update("jax_disable_most_optimizations", not DEFAULT_XLA)

# Each worker has one core, so splitting kernels over threads only costs.
flags.append("--xla_disable_hlo_passes=cpu-parallel-task-assigner")
# For the tests that are `optimised`. LLVM's higher levels make their code no faster.
flags += ["--xla_backend_optimization_level=1", "--xla_llvm_disable_expensive_passes=true"]
if not DEFAULT_XLA:
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags])

# Workers, notebooks, subprocesses and later runs share what has been compiled. JAX compresses it
# with zstandard, which is a dependency of the tests only because it is faster than zlib.
for name, value in {
    "jax_compilation_cache_dir": str(pathlib.Path(__file__).parents[1] / ".jax-cache"),
    "jax_persistent_cache_min_compile_time_secs": 0,
}.items():
    if name.upper() not in os.environ:
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)

# Tracing is faster without tracebacks in the compiled code, and with fewer collections.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 100)

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "quick", max_examples=30, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


def pytest_sessionstart():
    if ON_GPU and jax.default_backend() == "cpu":
        pytest.exit("JAX finds no GPU.", 1)


@pytest.fixture
def tiled(monkeypatch):
    """Sends even a small call to the tiled loop."""
    monkeypatch.setattr("jaxnest._sampling.host_backend.MAX_OVERHEAD_SECONDS", 0)


@pytest.fixture(params=["host", "tiled"])
def either(request):
    """Runs a test with the host doing the packing, and again with the tiled loop."""
    if request.param == "tiled":
        request.getfixturevalue("tiled")


@pytest.fixture(autouse=True)
def _optimisation(request):
    is_optimised = DEFAULT_XLA or "optimised" in request.keywords
    jax.config.update("jax_disable_most_optimizations", not is_optimised)
