"""`run`: sets up a problem's chunks, with tuning and checkpoints, and returns their result."""

import dataclasses
import math
import os
import pathlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnest._checks import as_key
from jaxnest._estimators.method import Method
from jaxnest._estimators.scheme import Scheme
from jaxnest._files import refusal
from jaxnest._problem.nested import Nested
from jaxnest._reasons import Code, Reason, log_warnings, with_figures
from jaxnest._results import errors
from jaxnest._results.estimate import Estimate, with_diagnostics, with_input_error
from jaxnest._results.summary import Summary
from jaxnest._running import checkpoint as store
from jaxnest._running import stopping_rule as rule
from jaxnest._running.checkpoint import Checkpoint, Progress
from jaxnest._running.chunk_sizes import ChunkSizes
from jaxnest._running.chunks import Chunks
from jaxnest._running.devices import Workers, check_hosts_agree
from jaxnest._running.fingerprint import fingerprint, is_exact, same_problem
from jaxnest._running.goal import INPUTS_SHARE, Goal
from jaxnest._running.loop import iterate, logged
from jaxnest._running.stopping_rule import RareEventSearch
from jaxnest._running.tuning import pilot_key, tune_levels
from jaxnest._sampling.calls import early_checks, estimate, result_of
from jaxnest._sampling.job import Job, prepare
from jaxnest._sampling.resampling import full_seconds, input_error, without_resamples
from jaxnest._sampling.workload import Workload, compilation_factor
from jaxnest._settings import ordinary_settings, outside_any_mesh
from jaxnest._trees import is_concrete

_TUNE_FROM_SECONDS = 30.0  # of modelled work; a shorter run would not repay the compilation
_BEYOND_TUNING_SECONDS = 1e6  # a run this long gives up, tuned or not, so tuning would be wasted
_PROBE = 256  # replicates that identify a checkpoint's problem; fewer miss a rare difference
# A chunk is divided by this, for the trial that tells a long run from a short one. A smaller trial
# misjudges the variance, and a larger one delays a short run.
_TRIAL_SHARE = 16
_SHARED_WORDS = Reason(
    Code.dependent_draws,
    "A stage reads the words of its key, and the first {:,} replicates come from a checkpoint of "
    "format 1, where siblings had the same first word. They are biased unless it uses both words.",
    "To be sure, run again with a new checkpoint.",
)

_USUAL = 1024  # replicates, at which a costly model's run often ends


@ordinary_settings
def run(
    key: Array,
    problem: Nested,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    max_n: int | None = None,
    level: float = 0.95,
    method: Method | None = None,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimates to a tolerance or a budget, on all cores, local devices and hosts.

    It stops when the interval's half-width is at most `max(atol, rtol |mean|)` in every
    component, or when a budget is spent. Without a budget it gives up as soon as the tolerance
    is seen to need over ten minutes. Then, and after Ctrl-C, it returns what it has, with
    `converged` false and a message. Before a short run ends, up to a second of other draws are
    searched for a rare event that it has missed; a model that calls Python gets as many as the run
    has made. For a key, the result does not depend on the number of devices or hosts, up to
    rounding, unless time ends the run.

    Args:
        key: A JAX key. Under `jax.distributed`, every host makes the same call.
        problem: The nested expectation.
        atol: The absolute tolerance: the half-width that the interval may have.
        rtol: The same, relative to the result. Meeting either tolerance is enough.
        max_seconds: The sampling time, which leaves out compilation and tuning. The batches under
            way are finished, since dropping slow ones would bias the result.
        max_n: The most replicates to draw.
        level: The confidence level that the tolerance refers to.
        method: By default the problem's own, or `READ(points="sobol")`. That is tuned if the run is
            long enough to repay it.
        devices: The local devices to use. By default, all.
        checkpoint: A file that is saved every few seconds, and resumed from if it exists. The
            tolerance and the budget may change between calls.
        progress: Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns:
        An estimate in NumPy float64, with its `history`.

    Raises:
        ValueError: If there is no tolerance and no budget, or the checkpoint is damaged or of
            another run.
        TypeError: If it is called under `jit`, `vmap` or `grad`, since it loops on the host.

    Examples:
        >>> import jax, jaxnest as jn
        >>> result = jn.run(jax.random.key(0), jn.models.sine(), atol=1e-3)
        >>> print(f"{result.mean:.2f}", result.converged)
        0.61 True
    """
    goal = Goal(atol, rtol, max_seconds, progress, max_n, level)
    if not (goal.has_tolerance or goal.has_budget):
        raise ValueError("run needs a goal. Give atol, rtol, max_seconds or max_n.")
    path = None if checkpoint is None else pathlib.Path(checkpoint)
    return logged(run_to(key, problem, goal, method=method, devices=devices, path=path))


def estimate_to(key: Array, problem: Nested, goal: Goal) -> Estimate:
    """Calls `estimate` for a goal that is only a number of draws, and `run` for any other."""
    if goal.is_fixed:
        return estimate(key, problem, goal.max_n or 0)
    if not (goal.has_tolerance or goal.has_budget):
        raise ValueError(
            "Give n, atol, rtol or max_seconds, to say how precise the result must be."
        )
    return logged(run_to(key, problem, goal, if_traced="Give n, and no tolerance or max_seconds."))


@outside_any_mesh
def run_to(
    key: Array,
    problem: Nested,
    goal: Goal,
    *,
    method: Method | None = None,
    devices: Sequence[jax.Device] | None = None,
    path: pathlib.Path | None = None,
    seeks_rare_events: bool = True,
    if_traced: str = "Use estimate or gradient.",
) -> Estimate:
    """Does the work of `run`, for a goal that may be a part of a larger call. It logs nothing."""
    key = as_key(key)
    if is_concrete(data := jax.random.key_data(key)):  # so that the key belongs to no mesh
        key = as_key(np.asarray(data))
    job, key, arguments = prepare(key, problem, method)
    if not is_concrete((data, arguments)):
        raise TypeError(f"A run to a goal loops on the host, so it cannot be traced. {if_traced}")
    saved = None if path is None else store.load(path)
    words = np.asarray(jax.random.key_data(key))
    requested = None if method is None else job.scheme.record()
    workload = Workload.of(job)

    def workers_for(key: Array) -> Workers:
        is_slow = problem._checks and problem._checks.is_slow_to_compile
        meanwhile = early_checks(job, problem, _USUAL) if is_slow else None
        return Workers(job, key, arguments, devices, meanwhile)

    def trial() -> Summary:
        pilot = workers_for(pilot_key(key))
        largest, least_tile, *_ = pilot.sizes
        return pilot.summarise(min(max(largest // _TRIAL_SHARE, 1024), least_tile))

    if path and saved:
        # A release before Sobol points stored a problem's own method as `replicate` still has it.
        former = method and method._scheme_for_call(problem, job.program, False).record()
        job = _resumed(path, saved, words, (requested, former), job)
    elif method is None and job.scheme.laws and _is_long(goal, job, trial):
        job, _, _ = prepare(key, problem, tune_levels(key, problem))
    pace, workers = workload.seconds(job), workers_for(key)
    largest = workers.sizes.largest

    def identify(job: Job, largest: int) -> dict[str, Any]:
        probing = Workers(job, key, arguments, devices)
        return fingerprint(job, arguments, probing.summarise(min(_PROBE, largest)))

    if path and saved and not _is_same_problem(path, saved, job, arguments, identify):
        if problem._former is None:
            raise refusal(path, "is of another problem")
        return run_to(key, problem._former(), goal, method=method, devices=devices, path=path)
    identity = identify(job, largest) if path else {}
    state = Checkpoint(
        words.tolist(),
        requested,
        job.scheme.record(),
        largest,
        identity,
        saved.progress if saved else Progress(),
        saved.unhashed if saved else 0,
    )
    numbers = np.array([*words, largest, state.progress.n % 2**32], np.uint32)
    check_hosts_agree("their key, method or checkpoint", numbers)

    def save(done: Progress) -> None:
        if path and jax.process_index() == 0:
            store.save(path, dataclasses.replace(state, progress=done))

    save(state.progress)  # so that an unwritable path fails now
    search = RareEventSearch(
        workers.summarise, pace if seeks_rare_events else math.inf, job.program.calls_back
    )
    resamples, sampling = problem._checks and problem._checks.resamples, goal
    if resamples and goal.max_seconds:
        kept = INPUTS_SHARE * goal.seconds_left
        seconds = goal.max_seconds - min(kept, full_seconds(job, resamples))
        sampling = dataclasses.replace(goal, max_seconds=seconds)
    began = goal.clock.spent
    chunks = Chunks(workers, sampling, search, state.progress, pace)
    iterate(goal, chunks.rounds(save), unit="draw", unit_scale=True, initial=chunks.start)
    done = chunks.done
    assert done.summary is not None
    shortfall = chunks.shortfall(job.program.layout.dtype)
    result = result_of(job, without_resamples(problem), arguments, done.summary, done.n, shortfall)
    if resamples:
        spent, drawn = goal.clock.spent - began, done.n - chunks.start
        measured = spent / drawn if spent and drawn else None
        seconds_left = goal.seconds_for_inputs
        error = input_error(problem, resamples, done.n, seconds_left, measured)
        result = with_input_error(result, error, resamples.remark)
    result = with_diagnostics(result, search.diagnostics(done.summary))
    if job.program.rehashed and state.unhashed:
        result = with_diagnostics(result, {with_figures(_SHARED_WORDS, state.unhashed): True})
    return dataclasses.replace(result, history=_history(done, job))


def _resumed(
    path: pathlib.Path, saved: Checkpoint, words: np.ndarray, requested: Sequence[Any], job: Job
) -> Job:
    """Gives the job the checkpoint's method, which a later release's defaults cannot change."""
    if saved.key != words.tolist():
        raise refusal(path, "was made with another key")
    if saved.problem["depth"] != len(job.program.samples) - 1:
        raise refusal(path, "is of another problem")
    if saved.requested not in requested and saved.method not in requested:
        raise refusal(path, f"was made with another method, {saved.method}")
    return Job(job.program, Scheme.from_record(saved.method, job.scheme))


def _is_same_problem(
    path: pathlib.Path,
    saved: Checkpoint,
    job: Job,
    arguments: Sequence[Array],
    identify: Callable[[Job, int], dict[str, Any]],
) -> bool:
    if "constants" not in saved.problem:  # format 1, whose first draws never had rehashed keys
        job = dataclasses.replace(job, program=dataclasses.replace(job.program, rehashed=False))
    if not same_problem(saved.problem, identify(job, saved.largest_chunk), job, arguments):
        return False
    if not is_exact(saved.problem):
        log_warnings(
            f"The checkpoint {path} is from other software or hardware. Its arrays and first draws "
            "match, but a change to the code of a rare event would not show in them."
        )
    return True


def _is_long(goal: Goal, job: Job, trial: Callable[[], Summary]) -> bool:
    """Returns whether the run would repay tuning. One that is going to give up does not."""
    pace, least = ChunkSizes.of(job).pace, _TUNE_FROM_SECONDS * compilation_factor(job)
    allowed = goal.seconds_left if goal.has_budget else math.inf
    seconds = min(allowed, (goal.max_n or math.inf) * pace)
    if goal.has_tolerance and seconds > least:
        pilot = trial()
        seconds = min(seconds, rule.draws_for_width(goal, pilot) * pace)
    return seconds > least and (goal.has_budget or seconds < _BEYOND_TUNING_SECONDS)


def _history(done: Progress, job: Job) -> Estimate:
    n, mean, spread = map(np.array, zip(*done.history, strict=True))
    stderr = spread / np.sqrt(np.maximum(n - 1, 1))[:, None]
    assert done.summary is not None
    precision = float(np.finfo(job.program.layout.dtype).eps)
    stderr = np.maximum(stderr, errors.rounding_error(done.summary, precision))
    cost = n * (done.summary.reports[-1].nodes / done.n)
    return Estimate(job.program.layout.unravel(mean), job.program.layout.unravel(stderr), n, cost)
