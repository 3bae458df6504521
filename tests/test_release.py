"""What was released keeps working. Run this file to record the names of a new release."""

import dataclasses
import enum
import inspect
import json
import pathlib
import pickle

import numpy as np
import pytest

import jaxnest as jn

DATA = pathlib.Path(__file__).parent / "data"
RELEASED = DATA / "signatures.json"
MARKS = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**", "KEYWORD_ONLY": ":"}


def parameters(thing):
    """Each as `name`, with `:` before it if it is keyword-only, and `=` after it if optional."""
    if not callable(thing) or isinstance(thing, enum.EnumType):  # whose signature is Python's
        return ""
    return " ".join(
        MARKS.get(x.kind.name, "") + x.name + "=" * (x.default is not x.empty)
        for x in inspect.signature(thing).parameters.values()
        if not x.name.startswith("_")
    )


def surface(module=jn):
    found = {}
    for name in module.__all__:
        thing, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(thing):
            found |= surface(thing)
            continue
        found[path] = parameters(thing)
        if inspect.isclass(thing):
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else []
            members = {*dir(thing), *(field.name for field in fields)} - set(dir(tuple))
            for member in sorted(x for x in members if not x.startswith("_")):
                value = getattr(thing, member, None)
                found[f"{path}.{member}"] = parameters(value) if inspect.isroutine(value) else ""
    return found


def accepts(new, old):
    """Whether every call that fitted `old` fits `new`."""
    new, old = new.split(), old.split()
    places = {x.strip(":="): place for place, x in enumerate(new)}
    for place, x in enumerate(old):
        if (moved := places.pop(x.strip(":="), None)) is None:
            return False
        if x.endswith("=") and not new[moved].endswith("="):
            return False
        if x[0] not in ":*" and (moved != place or new[moved][0] == ":"):
            return False
    return all(new[place].endswith("=") or new[place][0] == "*" for place in places.values())


def test_released_names_take_the_calls_that_they_took():
    now, released = surface(), json.loads(RELEASED.read_text())
    assert [name for name in released if name not in now] == []
    assert [name for name, old in released.items() if not accepts(now[name], old)] == []


@pytest.mark.parametrize("new", ["b= a :c=", "a b :c=", "a b=", "a :b= :c=", "a b= :c= :d"])
def test_a_break_is_seen(new):
    assert accepts("a= b= e= c= :d=", "a b= :c=")
    assert not accepts(new, "a b= :c=")


def test_each_stored_format_has_a_file():
    """The tests of each format open these, and use what they hold."""
    found = set()
    for path in DATA.glob("*_v*.*"):
        if path.suffix == ".npz":
            with np.load(path) as archive:
                header = json.loads(str(archive["header"]))
        else:
            header = json.loads(path.read_text().partition("\n")[0])
        found.add((path.name.partition("_")[0], header["version"]))
    assert found == {
        *(("checkpoint", x) for x in (1, 2, 3, 4)),
        ("policy", 1),
        ("proposal", 1),
        ("belief", 1),
    }


def test_pickles_of_a_release_load():
    stored = pickle.loads((DATA / "release_0.1.pickle").read_bytes())
    types = jn.Estimate, jn.Diagnostics, jn.design.Optimum, jn.Nested, jn.design.Experiment
    assert tuple(map(type, stored[:5])) == types
    assert str(stored[0]) == stored[-1]
    assert jn.merge(stored[0]).n == 1000
    assert stored[2].optima is None
    assert "Stage 0" in str(stored[1])
    assert [method.expected_cost(jn.models.sine()) > 1 for method in stored[6]] == [True] * 4
    assert isinstance(stored[5], jn.design.Proposal)


def test_pickles_of_0_2_load_with_their_verdicts():
    stored = pickle.loads((DATA / "release_0.2.pickle").read_bytes())
    assert all(map(repr, stored.values()))
    assert "rare side" in stored["unreliable"].reasons[0]
    assert (stored["unreliable"].reliable, stored["unreliable"].converged) == (False, False)
    assert stored["heavy"].codes == (jn.Code.heavy_tails,)
    assert jn.merge(stored["independent"]).n == jn.merge(stored["gain"]).n == 200
    assert type(stored["gain_bracket"]) is jn.design.Bracket
    assert type(stored["value_bracket"]) is jn.stopping.Bracket
    assert stored["gain_bracket"].draws == 32
    assert stored["value_bracket"].policy.dates == 2
    assert (stored["comparison"].best, stored["choice"].design) == (1, 1.0)


def test_pickles_of_0_3_load():
    stored = pickle.loads((DATA / "release_0.3.pickle").read_bytes())
    assert all(map(repr, stored.values()))
    assert stored["optimum"].optima.design[0] == stored["optimum"].design
    assert stored["precision"].after == pytest.approx([0.5**0.5], 0.1)
    assert jn.merge(stored["sobol"]).n == 256


def test_a_pickled_proposal_of_0_2_loads():
    proposal = jn.design.LearnedProposal.load(DATA / "proposal_v1.npz", jn.models.log_normals())
    now = pickle.dumps(proposal, protocol=2)
    then = now.replace(b"jaxnest.design._proposals.learned", b"jaxnest.design._learning.learned")
    assert then != now
    assert repr(pickle.loads(then)) == repr(proposal)


if __name__ == "__main__":
    RELEASED.write_text(json.dumps(surface(), indent=0) + "\n")
