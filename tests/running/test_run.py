"""The host loop: tolerances, budgets, devices and hosts."""

import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, normal, square

import jaxnest as jn
from jaxnest._running import devices

ONE = jax.devices()[:1]


def plain(value):
    return jn.Nested([jn.Stage(lambda key, _: normal(key), value)])


def test_tolerances_and_the_progress_bar(capsys):
    result = jn.run(KEY, square(), atol=0.01, progress=True)
    assert result.converged
    assert result.reliable
    assert 0.0085 < result.interval()[1] - result.mean <= 0.01
    assert_estimates(result, 1.0, 0.0052)
    assert "+- 0.00" in capsys.readouterr().err
    assert result.history.n[-1] == result.n
    relative = jn.run(KEY, square(shift=3.0), rtol=0.004, level=0.99)
    half_width = relative.interval(0.99)[1] - relative.mean
    a_chunk_before = half_width * relative.history.stderr[-2] / relative.stderr
    assert half_width <= 0.004 * relative.mean < a_chunk_before


@pytest.mark.usefixtures("tiled")
def test_the_result_is_that_of_estimate_on_any_number_of_devices():
    expected = jn.estimate(KEY, square(), 30_001)
    for chosen in (ONE, None):
        result = jn.run(KEY, square(), max_n=30_001, devices=chosen)
        assert (result.n, result.cost) == (30_001, expected.cost)
        assert_close((result.mean, result.stderr), (expected.mean, expected.stderr), 1e-5)
    assert jn.run(KEY, square(), atol=0.03).n == jn.run(KEY, square(), atol=0.03, devices=ONE).n


def test_a_rare_event_is_not_taken_for_zero():
    result = jn.run(KEY, plain(lambda x: 1e4 * (x > 4.2)), atol=0.5)
    assert_estimates(result, 0.13346, 0.08)
    assert result.mean > 0


@pytest.mark.long
def test_an_unreachable_tolerance_ends_with_a_message(caplog):
    result = jn.run(KEY, square(), atol=3e-6, max_seconds=0.2)
    assert not result.converged
    assert "max_seconds" in str(result)
    assert "tolerance was not reached" in caplog.text
    assert_estimates(result, 1.0, 0.15)  # it stops by the clock, perhaps after one chunk
    assert "give atol" in str(
        jn.run(KEY, plain(lambda x: x), rtol=1e-3, max_n=5000, level=0.99999)
    ).replace("\n   ", "")


def test_a_closed_over_key():
    other = jax.random.key(5)
    result = jn.run(KEY, plain(lambda x: x + normal(other)), max_n=2000, devices=ONE)
    assert_estimates(result, normal(other), 0.03)


def test_a_nan_ends_the_run():
    result = jn.run(KEY, plain(jax.numpy.log), atol=1e-3)
    assert not result.reliable
    assert not result.converged
    assert result.nonfinite > 0


def test_a_time_budget_keeps_every_batch_that_it_started(monkeypatch):
    started, compute = [], devices.Workers.compute

    def first_is_slow(self, kernel, chunks):
        started.extend(chunks)
        time.sleep(0.3 if chunks[0][0] == 0 else 0)
        return compute(self, kernel, chunks)

    monkeypatch.setattr(devices.Workers, "compute", first_is_slow)
    result = jn.run(KEY, square(), max_seconds=0.1, devices=ONE)
    assert result.converged
    assert result.n == sum(n for _, n in started) > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a goal"),
        ({"atol": 0}, "atol must be positive"),
        ({"max_seconds": float("nan")}, "max_seconds must be positive"),
        ({"max_n": 0}, "max_n must be at least 1"),
        ({"atol": 1, "level": 95}, "level must lie"),
        ({"atol": 1, "devices": []}, "devices must be"),
        ({"atol": 1, "checkpoint": "no/such/folder/run"}, "folder that exists"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jn.run(KEY, square(), **options)


def test_run_cannot_be_traced():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.grad(lambda s: jn.run(KEY, square(s), atol=1).mean)(1.0)


HOST = """
import sys, jax
jax.config.update("jax_disable_most_optimizations", True)
address, index = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, index, cluster_detection_method="deactivate", coordinator_bind_address=address,
    initialization_timeout=60,
)
import jaxnest as jn
from helpers import KEY, square
for goal in ({"max_n": 30_001}, {"atol": 0.03}, {"max_seconds": 0.2}):
    result = jn.run(KEY, square(), **goal)
    print("result", result.n, result.mean, result.stderr)
"""


@pytest.mark.long
def test_two_hosts():
    # Gloo listens on the address of the host's name, so the pair gets a loopback-only network.
    isolated = ["unshare", "--map-root-user", "--net", "--uts"]
    setup = "import socket, fcntl, struct; socket.sethostname('localhost');"
    setup += "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 0x41))"  # lo up
    try:
        subprocess.run([*isolated, sys.executable, "-c", setup], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs a network namespace")
    launch = f"""{setup}
import subprocess, sys
hosts = [subprocess.Popen([sys.executable, "-c", sys.argv[1], "127.0.0.1:12355", str(i)],
                          stdout=subprocess.PIPE, text=True) for i in range(2)]
try:
    print(*(host.communicate(timeout=200)[0] for host in hosts), sep="")
finally:
    for host in hosts:
        host.kill()
"""
    output = subprocess.run(
        [*isolated, sys.executable, "-c", launch, HOST],
        capture_output=True,
        text=True,
        cwd=os.path.dirname(os.path.dirname(__file__)),
    )
    rows = [line.split()[1:] for line in output.stdout.splitlines() if line.startswith("result")]
    assert len(rows) == 6, output.stderr
    first, second = np.array(rows, float).reshape(2, 3, 3)
    np.testing.assert_array_equal(first, second)
    for row, goal in zip(first, ({"max_n": 30_001}, {"atol": 0.03}), strict=False):
        alone = jn.run(KEY, square(), devices=ONE, **goal)
        # The error is a spread of means that are near 1, so it has their absolute rounding.
        np.testing.assert_allclose(row, [alone.n, alone.mean, alone.stderr], rtol=1e-5, atol=5e-7)


def test_a_short_run_does_not_end_before_a_rare_event():
    def draw(key, _):
        key, other = jax.random.split(key)
        return jax.random.normal(key) + 1e3 * jax.random.bernoulli(other, 1e-4)

    assert_estimates(jn.run(KEY, jn.Nested([jn.Stage(draw, lambda x: x)]), atol=0.05), 0.1, 0.026)
