"""What XLA compiles for a T4 and an A100. No GPU is needed, and every time is modelled."""

import dataclasses

import jax

import jaxnest as jn
from benchmarks.common import installed
from benchmarks.gpu import cards, cases, program
from jaxnest._estimators.method import method_for


def examined(case, card):
    """Its program, its working memory, and the seconds to compile it."""
    compiled, seconds = cards.compiled_for(card, case.fn, *case.args)
    body = program.read(compiled)
    if case.steps:
        body = next(x for x in body.inner if x.runs == case.steps)
    return body, compiled.memory_analysis().temp_size_in_bytes, seconds


def turns(body, lanes):
    """The kernels and the bytes for a lane, of a turn of each of the engine's loops."""
    loops = [x for x in body.walk() if x.role == "tiles"]
    return [(len(x.kernels), x.bytes / n) for x, n in zip(loops, lanes, strict=True)]


def to_an_error():
    """The errors are measured on the CPU, which makes the same draws."""
    rows = [["modelled on a T4", "error", "independent: n", "ms", "Sobol: n", "ms", "sooner"]]
    drug, key = jn.models.pharmacokinetics(), jax.random.key(0)
    gain = dataclasses.replace(jn.design.problem(drug, drug.start), _checks=None)
    for name, problem, error in [
        ("sine", jn.models.sine(), 5e-5),
        ("pharmacokinetic gain", gain, 5e-4),
    ]:
        independent = dataclasses.replace(method_for(problem, None), points="random")
        stderr = jn.estimate(key, problem, 2**14, method=independent).stderr
        sizes = {independent: int(2**14 * (stderr / error) ** 2), None: 2**14}
        while jn.estimate(key, problem, sizes[None]).stderr > error:
            sizes[None] *= 2
        rows.append([name, f"{error:g}"])
        seconds = []
        for method, n in sizes.items():
            case = cases.Case(lambda key, n=n, m=method: jn.estimate(key, problem, n, method=m))
            seconds.append(examined(case, cards.T4)[0].seconds(cards.T4))
            rows[-1] += [f"{n:.2g}", f"{1e3 * seconds[-1]:,.1f}"]
        rows[-1].append(f"{seconds[0] / seconds[1]:,.0f}x")
    return rows


def tables():
    if not installed("jax_cuda13_plugin"):
        yield [["XLA's CUDA plugin is not installed. Run `make benchmark-gpu`."]]
        return
    counts = [["compiled for a T4", "launches", "GB moved", "waits", "MiB", "s to compile", "flat"]]
    times = [["modelled", *(x for card in cards.CARDS for x in (f"{card.name}, ms", "over flat"))]]
    inner = [["a turn of the sine problem, on a T4", "kernels", "bytes a lane"]]
    for name, make in cases.CASES.items():
        case = make()
        times.append([name])
        for card in cards.CARDS if case.is_timed else [cards.T4]:
            body, memory, seconds = examined(case, card)
            flat, _, flat_seconds = (
                examined(cases.Case(case.flat), card) if case.flat else [None] * 3
            )
            ratio = f"{body.seconds(card) / flat.seconds(card):.1f}x" if flat else ""
            times[-1] += [f"{1e3 * body.seconds(card):,.1f}", ratio]
            if card != cards.T4:
                continue
            launches, moved = body.total(lambda x: len(x.kernels)), body.total(lambda x: x.bytes)
            sizes = (
                f"{launches:,.0f}",
                f"{moved / 1e9:.3g}",
                f"{body.all_waits():,.1f}",
                f"{memory / 2**20:,.0f}",
            )
            counts.append([name, *sizes, f"{seconds:.0f}", f"{flat_seconds:.0f}" if flat else ""])
            if make is cases.sine:
                for depth, (kernels, each) in enumerate(turns(body, cases.lanes_of_sine()), 1):
                    inner.append([f"depth {depth}", kernels, f"{each:.0f}"])
        if not case.is_timed:
            times.pop()
    yield from (counts, times, inner, to_an_error())
