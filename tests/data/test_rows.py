"""Data and rules in the forms that people have them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
import xarray as xr

from pyomo_chance import ChanceConstraint, validate
from pyomo_chance.data import row as row_module
from pyomo_chance.data.samples import Samples

TABLE = pd.DataFrame(np.random.default_rng(0).integers(1, 9, (12, 3)), columns=["b", "c", "a"])
X = pd.Series({"a": 1.0, "b": 10.0, "c": 100.0})


def model(index=("a", "b", "c")):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(index), initialize=dict(zip(index, X)))
    m.t = pyo.Var(initialize=0)
    return m


def outcomes(samples, expression, m=None):
    """The value of the expression in each sample, as Pyomo finds it from that sample's row."""
    m = m or model()
    m.cc = ChanceConstraint(samples=samples, rule=lambda m, row: expression(m, row) <= m.t, risk=0)
    return [pyo.value(m.cc.scenario[s].rows[0].expr.args[0]) for s in m.cc.declaration.labels]


def held(m):
    return pd.Series({j: m.x[j] for j in "cab"})


@pytest.mark.parametrize(
    "expression",
    [
        lambda m, row: row @ held(m),
        lambda m, row: held(m) @ row,
        lambda m, row: held(m).dot(row),
        lambda m, row: row.dot(held(m)),
        lambda m, row: (row * held(m)).sum(),
        lambda m, row: sum(held(m) * row),
        lambda m, row: (row * held(m)[["a", "c"]]).sum(),
        lambda m, row: (2 * row - X) @ held(m) + np.sum(row) + row.mean(),
        lambda m, row: sum(row[j] * m.x[j] for j in "abz" if j in row),
        lambda m, row: sum(v * m.x[j] for j, v in row.items()),
        lambda m, row: row[["a", "b"]].sum() * m.x["c"] + row.loc["c"] + row.get("z", 1),
        lambda m, row: row.iloc[0] * m.x["a"] + row.iloc[1:].sum() + row.values[2] + row.a,
        lambda m, row: (m.x["b"] * row / X).sum() + row.to_numpy() @ np.arange(3),
        lambda m, row: (pd.DataFrame(np.eye(3), columns=list("abc")) @ row) @ np.arange(3),
    ],
)
def test_a_row_means_what_it_means_in_pandas(expression):
    m = model()
    numbers = pyo.ConcreteModel()
    numbers.x = X.to_dict()
    expected = [expression(numbers, row) for _, row in TABLE.iterrows()]
    assert outcomes(TABLE, expression, m) == pytest.approx(expected)


@pytest.mark.parametrize("has_pandas", [True, False])
@pytest.mark.parametrize(
    "samples",
    [
        TABLE,
        TABLE.to_dict("list"),
        TABLE.to_dict("records"),
        TABLE.to_records(index=False),
        [row[::-1] if s % 2 else row for s, row in TABLE.iterrows()],
        pl.from_pandas(TABLE),
        pl.from_pandas(TABLE).lazy(),
        pa.Table.from_pandas(TABLE),
        xr.DataArray(TABLE),
        xr.Dataset.from_dataframe(TABLE),
    ],
)
def test_labelled_data_meets_a_var_by_label(samples, has_pandas, monkeypatch):
    if not has_pandas:
        monkeypatch.setattr(row_module, "find_spec", lambda name: None)
    found = outcomes(samples, lambda m, row: row @ m.x + row.sum() - row.iloc[0] - row.values[1])
    assert found == pytest.approx(list(TABLE @ X + TABLE["a"]))


@pytest.mark.parametrize("wrap", [np.array, sp.csr_array, sp.coo_matrix, xr.DataArray])
@pytest.mark.parametrize("index", ["abc", (3, 1, 2), (0, 1, 2)])
def test_unlabelled_data_meets_a_var_in_its_order(wrap, index):
    def expression(m, row):
        return row @ m.x + m.x @ row + (row * m.x).sum() + (2 * row).dot(m.x)

    found = outcomes(wrap(TABLE.to_numpy()), expression, model(index))
    assert found == pytest.approx(5 * TABLE.to_numpy() @ X.to_numpy())


@pytest.mark.parametrize(
    "samples",
    [
        pd.concat({"use": TABLE, "cap": TABLE[["a"]]}, axis=1),
        {"use": TABLE, "cap": TABLE[["a"]][::-1]},
    ],
)
def test_two_levels_of_columns(samples):
    found = outcomes(samples, lambda m, row: row["use"] @ m.x - row["cap", "a"] + row.use.b)
    assert found == pytest.approx(list(TABLE @ X - TABLE["a"] + TABLE["b"]))


def test_a_dict_of_arrays():
    samples = {"A": np.stack([TABLE, 2 * TABLE], axis=1), "b": pl.Series(TABLE["a"])}
    found = outcomes(samples, lambda m, row: (row["A"] @ m.x)[1] - row["b"])
    assert found == pytest.approx(list(2 * TABLE.to_numpy() @ X.to_numpy() - TABLE["a"]))


@pytest.mark.parametrize("name", ["size", "index", "values", "max", "name", "T"])
def test_a_column_wins_over_an_attribute_of_pandas(name):
    samples = TABLE.rename(columns={"a": name})
    found = outcomes(samples, lambda m, row: getattr(row, name) + (2 * row).sum() + row[0])
    assert found == pytest.approx(list(TABLE["a"] + 2 * TABLE.sum(axis=1) + TABLE["b"]))


@pytest.mark.parametrize("name", ["size", "values", "index"])
def test_pandas_can_work_with_a_row_whose_column_hides_an_attribute(name):
    def expression(m, row):
        own = pd.Series(dict(m.x.items()))
        return own.dot(row) + own @ row + own.mul(row).sum()

    found = outcomes(TABLE.rename(columns={"a": name}), expression, model((name, "b", "c")))
    assert found == pytest.approx(list(3 * TABLE @ X))


def test_a_row_meets_a_data_array_by_label():
    found = outcomes(TABLE, lambda m, row: (row * xr.DataArray(X)).sum() + row @ xr.DataArray(X))
    assert found == pytest.approx(list(2 * TABLE @ X))


@pytest.mark.parametrize("has_pandas", [True, False])
@pytest.mark.parametrize(
    "samples", [{"b": [10, 10], "c": [100, 7], "a": [1, 1]}, [X.values, 2 * X.values]]
)
def test_a_row_that_equals_a_var_gives_equations(samples, has_pandas, monkeypatch):
    if not has_pandas:
        monkeypatch.setattr(row_module, "find_spec", lambda name: None)
    m = model()
    m.left = ChanceConstraint(samples=samples, rule=lambda m, row: row == m.x, risk=0)
    m.right = ChanceConstraint(samples=samples, rule=lambda m, row: m.x == row, risk=0)
    assert m.left.violated() == m.right.violated() == [1]


def test_a_var_that_only_counts_from_zero_meets_named_columns_by_position():
    found = outcomes(TABLE, lambda m, row: row @ m.x, model(range(3)))
    assert found == pytest.approx(TABLE.to_numpy() @ X.to_numpy())


def test_numbers_as_csv_headers():
    table = pd.read_csv(io.StringIO("3,1,2\n100,1,10\n"))
    assert outcomes(table, lambda m, row: row @ m.x, model((1, 2, 3))) == [10101]
    assert outcomes(table, lambda m, row: row[3] + row[0] + row[1]) == [201]
    with pytest.raises(ValueError, match=r"cc: row\[2\] can mean .* row.iloc\[2\]"):
        outcomes(table[["2", "3", "1"]], lambda m, row: row[2])


@pytest.mark.parametrize("samples", [TABLE, TABLE[list("abc")].to_numpy()])
def test_comparing_a_row_with_a_var_gives_a_relation_for_each_entry(samples):
    m = model()
    m.x["a"] = 4
    m.cc = ChanceConstraint(samples=samples, rule=lambda m, row: m.x >= row, risk=0)
    assert m.cc.violated() == list(TABLE.index[TABLE["a"] > 4])
    assert validate(m.cc, samples).violated == m.cc.violated()


@pytest.mark.parametrize(
    ("samples", "expression", "message"),
    [
        (TABLE.rename(columns={"a": "z"}), lambda m, row: row @ m.x, "Missing: 'a'. Spare: 'z'"),
        (TABLE.assign(d=1), lambda m, row: row @ held(m), "Spare: 'd'"),
        ({"a": [1, 2], "b": [1]}, lambda m, row: row.a, "'a' has 2, 'b' has 1"),
        ({"low": 1, "high": 2}, lambda m, row: row, r"list\(data.values\(\)\)"),
        ({"a": TABLE.a, "b": TABLE.b.set_axis(range(1, 13))}, lambda m, row: row.a, "row labels"),
        ([{"a": 1}, {"b": 2}], lambda m, row: row.a, "sample 1 holds None"),
        (pd.read_csv(io.StringIO("a\n1\n2\n-\n4")), lambda m, row: row.a, "sample 2 holds '-'"),
        (TABLE, lambda m, row: np.exp(row.a), "cannot branch.*pyo.exp"),
        (TABLE, lambda m, row: m.t.fix(row.a), "uncertain="),
    ],
)
def test_bad_data_is_named(samples, expression, message):
    with pytest.raises(ValueError, match=f"cc: .*{message}"):
        outcomes(samples, expression)


@pytest.mark.parametrize("form", ["samples", "scenarios"])
@pytest.mark.parametrize(
    ("rule", "spelling"),
    [
        (lambda m, d: min(m.t, d) >= 0, "Expr_if"),
        (lambda m, d: d <= m.t <= 9, "pyo.inequality"),
        (lambda m, d: np.eye(2) @ np.array([m.t, m.t]) <= np.array([d, 1]), r"zip\(A @ x, b\)"),
    ],
)
def test_a_truth_test_gets_the_spelling_that_works(form, rule, spelling):
    with pytest.raises(ValueError, match=f"cc.*{spelling}"):
        model().cc = ChanceConstraint(**{form: [1, 2]}, rule=rule, risk=0)


def test_another_type_error_is_not_blamed_on_the_samples():
    with pytest.raises(TypeError, match="has no len"):
        outcomes(TABLE, lambda m, row: len(3))


def test_a_series_of_probabilities_beside_unlabelled_samples():
    table = pd.DataFrame({"d": [9, 1, 5], "p": [0.1, 0.6, 0.3]}).sort_values("d")

    def reliability(samples, probabilities):
        m = model()
        m.cc = ChanceConstraint(
            samples=samples, probabilities=probabilities, rule=lambda m, d: m.t + 5 >= d, risk=0
        )
        return m.cc.reliability()

    assert reliability(table.d, table.p.sort_index()) == pytest.approx(0.9)
    assert reliability(table.d.to_numpy(), table.p.set_axis([7, 3, 9])) == pytest.approx(0.9)
    with pytest.raises(ValueError, match=r"cc: .*two ways"):
        reliability(table.d.to_numpy(), table.p)


def test_subsets_and_made_up_rows_keep_the_layout():
    samples = Samples({"t": TABLE.set_axis(range(5, 17)), "note": ["text"] * 12})
    some = samples.take(np.array([3, 0]))
    assert list(some.labels) == [8, 5]
    assert some.numbers()[:, :3].tolist() == TABLE.iloc[[3, 0]].to_numpy().tolist()
    assert np.isnan(some.numbers()[:, 3]).all()
    made_up = samples.with_numbers(np.ones((2, 4)))
    assert (made_up.names, made_up.numbers().sum()) == (samples.names, 8)
