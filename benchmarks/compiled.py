"""What XLA compiles for a T4 and an A100. No GPU is needed, and every time is modelled."""

from benchmarks.common import installed
from benchmarks.gpu import cards, cases, program


def report(name, card):
    """A case's program, its flat batch's, its memory, and the seconds to compile each."""
    case = cases.CASES[name]()
    compiled, _, seconds = cards.compiled_for(card, case.fn, *case.args)
    body, memory = program.read(compiled), compiled.memory_analysis().temp_size_in_bytes
    if case.steps:
        body = next(x for x in body.inner if x.runs == case.steps)
    if case.flat is None:
        return body, None, memory, seconds, None
    flat, _, flat_seconds = cards.compiled_for(card, case.flat)
    return body, program.read(flat), memory, seconds, flat_seconds


def turns(body, lanes):
    """The kernels and the bytes for a lane, of a turn of each of the engine's loops."""
    loops = [x for x in body.walk() if x.role == "tiles"]
    return [(len(x.kernels), x.bytes / n) for x, n in zip(loops, lanes, strict=True)]


def tables():
    if not installed("jax_cuda13_plugin"):
        yield [["XLA's CUDA plugin is not installed. Run `make benchmark-gpu`."]]
        return
    counts = [["compiled for a T4", "launches", "GB moved", "waits", "MiB", "s to compile", "flat"]]
    times = [["modelled", *(x for card in cards.CARDS for x in (f"{card.name}, ms", "over flat"))]]
    inner = [
        ["a turn of the sine problem, on a T4", "kernels (at most 15)", "bytes a lane (at most 64)"]
    ]
    for name in cases.CASES:
        times.append([name])
        for card in cards.CARDS:
            body, flat, memory, seconds, flat_seconds = report(name, card)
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
            if cases.CASES[name] is cases.sine:
                for depth, (kernels, each) in enumerate(turns(body, cases.lanes_of_sine()), 1):
                    inner.append([f"depth {depth}", kernels, f"{each:.0f}"])
    yield from (counts, times, inner)
