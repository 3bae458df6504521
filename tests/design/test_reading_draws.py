"""`Experiment.from_draws` reads draws in the forms that samplers give them."""

import io
import pathlib
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from drawn import normals, seen
from helpers import KEY, assert_estimates

from jaxnest.design import eig
from jaxnest.design._model.reading import read

CHAIN, PLACE = np.divmod(np.arange(400), 100)
A, B, C = normals(3, 400)
LP = -(A**2 + B**2) / 2


@pytest.fixture
def xarray():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("xarray")


def shapes(draws):
    return jax.tree.map(np.shape, read(draws).tree)


@pytest.mark.parametrize(
    "own",
    [
        {"lp__": LP, "stepsize__": 0.1 + CHAIN / 10, "divergent__": 0 * CHAIN, "energy__": C},
        {".chain": CHAIN + 1, ".iteration": PLACE + 1, ".draw": np.arange(400), "lprior": LP},
        {"chain": CHAIN, "draw": PLACE},
        {"iteration": PLACE + 501, "chain": CHAIN, "lp": LP, "tree_depth": CHAIN, "step_size": C},
        {"Unnamed: 0": np.arange(400), "chain": np.array(list("wxyz"))[CHAIN]},
    ],
    ids=["CmdStan", "brms", "ArviZ", "Turing", "a CSV file"],
)
def test_a_samplers_own_columns_are_left_out_and_named(own):
    columns = {**own, "a": A, "b": B}
    for draws in (columns, pd.DataFrame(columns)):
        found = read(draws)
        assert list(found.tree) == ["a", "b"]
        assert all(name in found.notes[0] for name in own)


def test_a_parameter_may_have_such_a_name():
    columns = {"energy": A, "lp": B, "step": C, "sigma_log__": A * B, "chain": B * C}
    columns["x"] = np.arange(400) // 20  # the slowest input of a grid
    assert list(read(pd.DataFrame(columns)).tree) == list(columns)
    assert shapes({"lp__": LP, "log_p": A, "logP": B}).keys() == {"log_p", "logP"}
    grid = {"steps": PLACE, "x": PLACE, "samples": np.arange(400) // 20, "y": A}
    assert shapes(grid).keys() == grid.keys()


@pytest.mark.parametrize(
    ("dims", "axes"),
    [
        (("run", "step"), ["run"]),
        (("sample", "run"), ["run"]),
        (("sample", "iteration"), ["sample"]),
        (("subject", "step"), ["subject"]),
        (("school", "iterations"), ["iterations"]),
        (("step", "walker"), ["walker", "step"]),
    ],
)
def test_a_result_names_the_dimensions_that_were_taken_for_draws(xarray, dims, axes):
    array = xarray.DataArray(normals(70, 80), dims=dims)
    found = read({"a": array})
    assert len(found.tree["a"]) == np.prod([array.sizes[name] for name in axes])
    assert f"along {', '.join(axes)}." in found.notes[0]


@pytest.mark.long
def test_a_cmdstan_file_gives_the_gain_of_its_parameters():
    a, b = normals(2, 4000)
    frame = pd.DataFrame({"lp__": -(a**2 + b**2) / 2, "stepsize__": np.arange(4000) // 1000 + 0.5})
    text = "# model = pilot\n" + frame.assign(a=a, b=b).to_csv(index=False, float_format="%.6g")
    result = eig(KEY, seen(pd.read_csv(io.StringIO(text), comment="#")), 0.1, 2048)
    assert_estimates(result, np.log(101), 0.06)
    assert result.reliable
    assert "lp__, stepsize__" in " ".join(repr(result).split())


def test_interleaved_chains_are_put_in_order_and_the_slowest_column_is_named():
    frame = pd.DataFrame({".chain": CHAIN, ".iteration": PLACE, "a": A, "stuck": B + 3 * CHAIN})
    prior = seen(frame.sort_values([".iteration", ".chain"])).prior
    np.testing.assert_array_equal(prior.sample.rows[:, 0], np.float32(A))
    ((reason, is_flagged),) = prior.diagnostics(0.0, 1000).items()
    assert is_flagged
    assert "slowest to mix is stuck" in reason


@pytest.mark.parametrize(
    ("path", "loader"),
    [("fit.csv", "read_csv"), (pathlib.Path("fit.nc"), "from_netcdf"), (["1.csv"], "concat")],
)
def test_a_path_is_told_how_to_be_loaded(path, loader):
    with pytest.raises(TypeError, match=loader):
        seen(path)


def test_an_array_in_a_dictionary_keeps_its_dimensions(xarray):
    array = xarray.DataArray(normals(70, 80), dims=("school", "draw"))
    assert shapes({"effects": array}) == {"effects": (80, 70)}
    chains = xarray.DataArray(normals(3, 100, 4), dims=("school", "draw", "chain"))
    assert shapes({"a": [chains], "b": A}) == {"a": [(400, 3)], "b": (400,)}


def test_a_variable_or_a_dimension_may_have_any_name(xarray):
    both = ("chain", "draw")
    variables = {name: (both, A.reshape(4, 100)) for name in ("posterior", "columns", "groups")}
    data = xarray.Dataset(variables | {"level": ((*both, "sample"), normals(4, 100, 5))})
    expected = dict.fromkeys(variables, (400,))
    assert shapes(data) == expected | {"level": (400, 5)}
    assert shapes(xarray.DataTree.from_dict({"posterior": data})) == shapes(data)
    assert shapes(data[list(variables)].to_dataframe()) == expected
    assert shapes(pd.DataFrame({"get_samples": A, "dims": B})).keys() == {"get_samples", "dims"}
    with pytest.raises(ValueError, match="several rows for each draw"):
        read(data.to_dataframe())


def test_arviz_data_a_frame_and_lists(xarray):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its next major version
        arviz = pytest.importorskip("arviz")
    a, b = normals(3, 4, 100)[0], normals(3, 4, 100)[1:].transpose(1, 2, 0)
    rows = np.column_stack([a.ravel(), b.reshape(-1, 2)]).astype(np.float32)
    posterior = arviz.dict_to_dataset({"a": a, "b": b})
    forms = [
        arviz.convert_to_inference_data(posterior)
        if hasattr(arviz, "convert_to_inference_data")
        else posterior,
        xarray.DataTree.from_dict({"posterior": posterior}),
        posterior.transpose("draw", ...),
        posterior.stack(sample=("chain", "draw")),
        pd.DataFrame(rows, columns=list("abc")),
        rows.tolist(),
    ]
    for draws in forms:
        np.testing.assert_array_equal(seen(draws).prior.sample.rows, rows)
    assert jax.tree.map(np.shape, seen(forms[0]).prior(KEY)) == {"a": (), "b": (2,)}


@pytest.mark.parametrize(
    ("draws", "weights", "error", "message"),
    [
        ({"a": np.append(normals(99), np.nan)}, None, ValueError, r"\['a'\] is NaN .* index 99"),
        (np.append(normals(99), 1e300), None, ValueError, "NaN or infinite in 1 of"),
        ({"a": normals(99), "b": normals(98)}, None, ValueError, "lengths are .*99.*98"),
        ({}, None, ValueError, "one row for each draw"),
        (normals(4, 500), None, ValueError, "If that axis is the chains"),
        (np.array(["a"] * 99), None, TypeError, "real numbers"),
        (1e9 + normals(99), None, ValueError, "float32 has run out"),
        (normals(99), np.ones(98), ValueError, "weights has 98 numbers"),
        (normals(99), normals(99), ValueError, "not negative"),
        (normals(99), np.arange(99) < 5, ValueError, "positive for at least 64"),
    ],
)
def test_bad_draws(draws, weights, error, message):
    with pytest.raises(error, match=message):
        seen(draws, weights=weights)
