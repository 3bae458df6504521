"""Saving, resuming and refusing."""

import json
import os
import pathlib
import shutil
import signal
import subprocess
import sys

import jax
import pytest
from helpers import KEY, assert_close, normal, square

import jaxnest as jn
from jaxnest._running import checkpoint, run

HERE = pathlib.Path(__file__).parent
OPTIONS = {"max_n": 30_001, "devices": jax.devices()[:1]}


def same(a, b):
    return (a.n, a.mean, a.stderr, a.cost) == (b.n, b.mean, b.stderr, b.cost)


KILLED = """
import os, signal, sys, jax
jax.config.update("jax_disable_most_optimizations", True)
import jaxnest as jn
from helpers import KEY, square
from jaxnest._running import run

def replace(source, target, calls=[], original=os.replace):
    calls.append(target)
    if len(calls) == 6:  # in the middle of a save
        os.kill(os.getpid(), signal.SIGKILL)
    original(source, target)

run._SAVE_EVERY_SECONDS, os.replace = 0, replace
jn.run(KEY, square(), max_n=30_001, checkpoint=sys.argv[1])
"""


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
            run,
            "_show",
            lambda bar, done, *_: done.n > 3000 and os.kill(os.getpid(), signal.SIGINT),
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
    newer = json.dumps(json.loads(header) | {"version": 2})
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
