"""Saving, resuming and refusing."""

import json
import os
import pathlib
import shutil
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_close, assert_estimates, normal, square

import jaxnest as jn
from jaxnest._running import checkpoint, chunks, fingerprint

HERE = pathlib.Path(__file__).parents[1]
OPTIONS = {"max_n": 30_001, "devices": jax.devices()[:1]}


def same(a, b):
    return (a.n, a.mean, a.stderr, a.cost) == (b.n, b.mean, b.stderr, b.cost)


KILLED = """
import os, signal, sys, jax
jax.config.update("jax_disable_most_optimizations", True)
import jaxnest as jn
from helpers import KEY, square
from jaxnest._running import chunks

def replace(source, target, calls=[], original=os.replace):
    calls.append(target)
    if len(calls) == 6:  # in the middle of a save
        os.kill(os.getpid(), signal.SIGKILL)
    original(source, target)

chunks._SAVE_EVERY_SECONDS, os.replace = 0, replace
jn.run(KEY, square(), max_n=30_001, checkpoint=sys.argv[1])
"""


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_answer(tmp_path):
    path = tmp_path / "run.json"
    killed = subprocess.run([sys.executable, "-c", KILLED, path], cwd=HERE)
    assert killed.returncode == -signal.SIGKILL
    assert 0 < checkpoint.load(path).progress.n < 30_001
    resumed = jn.run(KEY, square(), checkpoint=path, **OPTIONS)
    unbroken = jn.run(KEY, square(), **OPTIONS)
    assert resumed.n == unbroken.n
    assert_close((resumed.mean, resumed.stderr), (unbroken.mean, unbroken.stderr), 1e-7)
    assert same(jn.run(KEY, square(), checkpoint=path, **OPTIONS), resumed)


def test_ctrl_c_keeps_what_was_finished(tmp_path, monkeypatch):
    path = tmp_path / "run.json"
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with monkeypatch.context() as patch:
        patch.setattr(
            chunks.Chunks,
            "_is_over",
            lambda self: self.done.n > 3000 and os.kill(os.getpid(), signal.SIGINT),
        )
        partial = jn.run(KEY, square(), checkpoint=path, **OPTIONS)
    assert not partial.converged
    assert "interrupted" in str(partial)
    assert 3000 < partial.n == checkpoint.load(path).progress.n < 30_001
    assert same(jn.run(KEY, square(), checkpoint=path, **OPTIONS), jn.run(KEY, square(), **OPTIONS))


def rare(threshold):
    return jn.Nested([jn.Stage(lambda key, _: normal(key), lambda x: x + (x > threshold))])


def test_refusals_leave_the_file_untouched(tmp_path):
    path = tmp_path / "run.json"

    def refused(message, key=KEY, problem=None, **options):
        before = path.read_bytes()
        with pytest.raises(ValueError, match=f"{message}.*left untouched"):
            jn.run(key, problem or square(), checkpoint=path, **OPTIONS, **options)
        assert path.read_bytes() == before

    jn.run(KEY, square(), checkpoint=path, **OPTIONS)
    refused("another key", key=jax.random.fold_in(KEY, 1))
    refused("another method", method=jn.READ(base=7))
    refused("another problem", problem=square(shift=1e-4))
    refused("another problem", problem=rare(9.0))

    good = path.read_text()
    header, body = good.splitlines()
    newer = json.dumps(json.loads(header) | {"version": checkpoint.VERSION + 1})
    for text, message in [
        (good[: len(good) // 2], "damaged"),
        (good.replace("30001", "30002"), "damaged"),
        ("", "damaged"),
        ("[]\n[]", "not a jaxnest checkpoint"),
        (f"{newer}\n{body}", "newer jaxnest"),
    ]:
        path.write_text(text)
        refused(message)

    path.unlink()
    jn.run(KEY, rare(9.0), checkpoint=path, **OPTIONS)
    refused("another problem", problem=rare(9.5))


def test_a_checkpoint_of_format_1_still_opens(tmp_path):
    path = shutil.copy(HERE / "data" / "checkpoint_v1.json", tmp_path)
    assert checkpoint.load(pathlib.Path(path)).progress.n == 5000
    key = jax.random.key(1)
    resumed = jn.run(key, square(), checkpoint=path, **OPTIONS)
    unbroken = jn.run(key, square(), method=jn.READ(0.6, base=4, head=[[0.1111]]), **OPTIONS)
    assert_close(
        (resumed.n, resumed.mean, resumed.stderr),
        (unbroken.n, unbroken.mean, unbroken.stderr),
        1e-6,
    )


def tiny(init, hidden=1.0):
    """Neither the second entry of `init` nor the array in the inner jit shows in the draws."""
    weights = jnp.array([1.0, hidden])
    inner = jax.jit(lambda x: x * weights[0] + (x > 9) * weights[1])
    stage = jn.Stage(lambda key, s: s[0] + s[1] + inner(normal(key)), lambda x: x)
    return jn.Nested([stage], np.float32(init))


@pytest.mark.parametrize("software", ["the same", "another"])
def test_any_change_to_an_array_is_refused(software, tmp_path, monkeypatch, caplog):
    path = tmp_path / "run.json"
    first = jn.run(KEY, tiny([3e6, 2e-5]), checkpoint=path, **OPTIONS)
    if software == "another":
        monkeypatch.setattr(fingerprint, "_software", lambda: "another")
    for changed in (tiny([3e6, 9e-5]), tiny([3e6, 2e-5], hidden=1.001)):
        with pytest.raises(ValueError, match="another problem"):
            jn.run(KEY, changed, checkpoint=path, **OPTIONS)
    assert same(jn.run(KEY, tiny([3e6, 2e-5]), checkpoint=path, **OPTIONS), first)
    assert ("other software" in caplog.text) == (software == "another")


def reads_words():
    first, last = square().stages

    def sample(key, y):
        return y + normal(jax.random.wrap_key_data(jax.random.key_data(key)))

    return jn.Nested([first, jn.Stage(sample, last.value)], 0.0)


def test_format_1_opens_for_a_stage_that_reads_its_key_and_says_what_it_holds(tmp_path):
    path = shutil.copy(HERE / "data" / "checkpoint_v1.json", tmp_path)
    for _ in range(2):  # the second time, it is in today's format
        resumed = jn.run(jax.random.key(1), reads_words(), checkpoint=path, **OPTIONS)
        assert_estimates(resumed, 1.0, 0.03)
        assert "first 5,000 replicates" in resumed.reasons[0]


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("checkpoint_v1_gain.json", lambda: jn.design.problem(jn.models.log_normals(), 1.5)),
        ("checkpoint_v2.json", square),
        ("checkpoint_v3.json", jn.models.sine),
        ("checkpoint_v4.json", jn.models.sine),
    ],
)
def test_other_stored_checkpoints_open(name, problem, tmp_path):
    path = shutil.copy(HERE / "data" / name, tmp_path)
    stored = checkpoint.load(pathlib.Path(path)).progress.summary
    resumed = jn.run(
        jax.random.key(1), problem(), checkpoint=path, max_n=2001, devices=jax.devices()[:1]
    )
    assert (stored.n, resumed.n) == (2000, 2001)
    assert abs(resumed.mean - stored.mean[0]) < 0.02


def test_a_checkpoint_of_independent_draws_resumes_with_the_problems_own_method(tmp_path):
    path, problem = tmp_path / "run.json", jn.stopping.problem(*jn.models.independent_normals(3))
    jn.run(KEY, problem, max_n=1000, method=jn.READ(base=3), checkpoint=path)
    resumed = jn.run(KEY, problem, max_n=3000, method=problem.method, checkpoint=path)
    assert_close(resumed.mean, jn.estimate(KEY, problem, 3000, method=jn.READ(base=3)).mean)


def test_saving_keeps_a_files_mode_and_follows_a_link(tmp_path):
    target, link, plain = tmp_path / "run.json", tmp_path / "latest", tmp_path / "plain"
    link.symlink_to(target)
    plain.touch()
    jn.run(KEY, square(), max_n=2000, checkpoint=link)
    assert target.stat().st_mode == plain.stat().st_mode
    target.chmod(0o640)
    before = target.read_bytes()
    jn.run(KEY, square(), max_n=4000, checkpoint=link)
    assert link.is_symlink()
    assert target.read_bytes() != before
    assert target.stat().st_mode & 0o777 == 0o640
