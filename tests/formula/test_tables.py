import decimal
import logging
import unicodedata
from functools import partial

import numpy as np
import pandas as pd
import pytest

from pyinla import PyINLAError, PyINLAWarning
from pyinla.formula import compile_model

FORMULA = 'y ~ x + a + f(b, model="iid") + f(t, model="rw1")'


def dense(compiled):
    parts = compiled.parts
    return np.hstack([parts.fixed.design.toarray(), *(term.design.toarray() for term in parts.terms)])


def as_polars(table):
    return pytest.importorskip("polars").DataFrame({name: table[name].tolist() for name in table})


def as_geo(table):
    geopandas = pytest.importorskip("geopandas")
    return geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table.x, table.z))


KINDS = {
    "lists": lambda table: table.to_dict("list"),
    "arrays": lambda table: {name: np.array(table[name].tolist()) for name in table},
    "records": lambda table: table.to_records(index=False),
    "objects": lambda table: table.astype(object),
    "nullable": lambda table: table.convert_dtypes(),
    "categorical": lambda table: table.astype({"a": "category", "b": "category"}),
    "decimal": lambda table: table.assign(x=table.x.map(decimal.Decimal)),
    "duplicated index": lambda table: table.set_axis([7] * len(table)),
    "index levels": lambda table: table.set_index(["b", "t"]),
    "geopandas": as_geo,
    "polars": as_polars,
    "lazy polars": lambda table: as_polars(table).lazy(),
    "pyarrow": lambda table: pytest.importorskip("pyarrow").table(table.to_dict("list")),
    "arrow dtypes": lambda table: pytest.importorskip("pyarrow") and table.convert_dtypes(dtype_backend="pyarrow"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_gives_the_same_model(table, kind):
    table["y"] = table.y.where(table.index != 3)
    want, got = (compile_model(FORMULA, data, "poisson", E="E") for data in (table, KINDS[kind](table)))
    assert got.parts.fixed.names == want.parts.fixed.names
    np.testing.assert_array_equal(dense(got), dense(want))
    assert got.parts.responses[0].rows.tolist() == [row for row in range(48) if row != 3]
    again = got.specification.extended(KINDS[kind](table.iloc[:5]))
    np.testing.assert_array_equal(dense(again)[48:], dense(want)[:5])


def test_categories_keep_their_order_and_lose_unused_levels(table):
    order = ["none", "low", "mid", "high"]
    want = ("Intercept", "a[T.mid]", "a[T.high]")
    assert compile_model("y ~ a", table.assign(a=pd.Categorical(table.a, order))).parts.fixed.names == want
    data = as_polars(table)
    assert compile_model("y ~ a", data.cast({"a": pytest.importorskip("polars").Enum(order)})).parts.fixed.names == want


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_booleans_are_zero_and_one(table, dtype):
    data = table.assign(flag=(table.z > 0).astype(dtype), y=(table.x > 2).astype(dtype))
    fixed = compile_model("y ~ flag", data, "binomial").parts.fixed
    assert fixed.names == ("Intercept", "flag")
    np.testing.assert_array_equal(fixed.design.toarray()[:, 1], table.z > 0)


def test_odd_column_names(table):
    names = {"x": "floor size", "z": "Gute.Wohnlage", "E": unicodedata.normalize("NFD", "età"), "k": 2020, "t": "class"}
    fixed = compile_model(
        "y ~ `floor size` + Gute.Wohnlage + età + `2020` + class", table.rename(columns=names)
    ).parts.fixed
    assert fixed.names[1:] == ("floor size", "Gute.Wohnlage", "età", "2020", "class")
    np.testing.assert_array_equal(fixed.design.toarray()[:, 1:], table[list(names)])


def test_columns_and_objects_of_one_name(table):
    data = table.assign(g=table.z, f=table.x, C=table.t)
    chain = np.eye(4, k=1) + np.eye(4, k=-1)
    scope = {"g": chain, "f": print, "C": np.eye(4), "E": "other", "k": 9}
    formula = 'y ~ g + f + C + C(a) + log(E) + f(k, model="besag", graph=g)'
    parts = compile_model(formula, data, "poisson", E="E", scope=scope).parts
    np.testing.assert_array_equal(parts.fixed.design.toarray()[:, 1:4], data[["g", "f", "C"]])
    assert parts.terms[0].component.size == 4


def test_context_comes_before_scope_and_a_users_function_before_ours(table):
    scope = {"s": 3, "center": lambda column: column - 50}
    design = compile_model("y ~ I(s * x) + center(z)", table, context={"s": 2}, scope=scope).parts.fixed.design
    np.testing.assert_allclose(design.toarray()[:, 1:], np.c_[2 * table.x, table.z - 50])
    names = {"context": {"center": partial(np.add, 50)}, "scope": {"log": logging.getLogger().info}}
    design = compile_model("y ~ 0 + center(z) + log(x)", table, **names).parts.fixed.design
    np.testing.assert_allclose(design.toarray(), np.c_[table.z + 50, np.log(table.x)])


@pytest.mark.parametrize("value", ["1,5", "n/a", " 3"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ log(x)", "x ~ 1", "y ~ offset(x)", "y ~ f(k, x)", "y ~ I(x * 2)"])
def test_numbers_read_as_text(table, formula, value):
    table["x"] = [value, *table.x[1:].astype(str)]
    with pytest.raises(PyINLAError, match=f"text, such as {value!r}"):
        compile_model(formula, table)


def test_text_never_becomes_hundreds_of_columns():
    data = {"y": np.arange(300.0), "w": [f"{k} kg" for k in range(300)]}
    with pytest.raises(PyINLAError, match="300 distinct values, such as '0 kg'"):
        compile_model("y ~ w", data)
    assert len(compile_model("y ~ factor(w)", data).parts.fixed.names) == 300


def test_levels_that_differ_in_spaces(table):
    table.loc[0, "a"] = "mid "
    with pytest.warns(PyINLAWarning, match="'mid ', 'mid'"):
        compile_model("y ~ a", table)


def test_dates(table):
    table["day"] = pd.Timestamp("1970-01-01") + pd.to_timedelta(table.t, "D")
    with pytest.raises(PyINLAError, match=r"as\.numeric\(day\)"):
        compile_model("y ~ day", table)
    parts = compile_model('y ~ as.numeric(day) + I(day > "1970-01-04") + f(day, model="rw1")', table).parts
    np.testing.assert_array_equal(parts.fixed.design.toarray()[:, 1:], np.c_[table.t, table.t > 3])
    np.testing.assert_array_equal(parts.terms[0].design.toarray(), np.eye(8)[table.t - 1])
    formula = 'y ~ 0 + I(day == "1970-01-04") + I(day %in% c("1970-01-02", "1970-01-03"))'
    for days in table.day, table.day.dt.date:
        design = compile_model(formula, table.assign(day=days)).parts.fixed.design
        np.testing.assert_array_equal(design.toarray(), np.c_[table.t == 3, table.t < 3])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        *((f"y ~ {right}", {}) for right in ("x", "I(x > 2)", "scale(x)", "poly(x, 2)", "offset(x)", "f(k, x)")),
        ("y ~ x.abs()", {}),
        ("y ~ I({0: 3, 1: 5}[x > 2])", {}),
        ("y ~ ifelse(x > 2, 'p', 'q')", {}),
        *(("y ~ 1", {key: "x"}) for key in ("offset", "weights", "scale")),
    ],
)
def test_missing_and_infinite_values(table, formula, options):
    table.index += 100
    table.loc[105, "x"] = np.nan
    with pytest.raises(PyINLAError, match=r"missing in row 105.*na_action"):
        compile_model(formula, table, **options)
    compiled = compile_model(formula, table, na_action="drop", **options)
    assert compiled.row_index.equals(table.index.drop(105))
    assert dense(compiled).shape[0] == len(compiled.parts.responses[0].rows) == 47
    if ">" not in formula:
        with pytest.raises(PyINLAError, match="finite"):
            compile_model(formula, table.fillna(np.inf), na_action="drop", **options)


def test_an_undefined_value_is_not_dropped_as_missing(table):
    for formula in ("y ~ log(z)", "sqrt(z) ~ 1", "y ~ f(log(z))"):
        with pytest.raises(PyINLAError, match="not defined in rows"):
            compile_model(formula, table, na_action="drop")


def test_faulty_tables(table):
    for data, message in [
        (table.iloc[:0], "no rows"),
        (table.assign(y=np.nan), "observed in no row"),
        (table.assign(y=None), "observed in no row"),
        (table.assign(y=np.inf), "infinite in rows 0, 1"),
        (pd.concat([table, table.x], axis=1), "2 columns named 'x'"),
        (table.rename(columns={"x": "X"}), "Did you mean 'X'"),
        ({"y": [1, 2], "x": [1]}, "differ in length"),
        ("data.csv", "must be a table"),
    ]:
        with pytest.raises(PyINLAError, match=message):
            compile_model("y ~ x", data)


def test_a_series_in_another_order_is_refused(table):
    with pytest.raises(PyINLAError, match="another index"):
        compile_model("y ~ 1", table, "poisson", E=table.E[::-1])
    with pytest.raises(PyINLAError, match="another index"):
        compile_model("y ~ w", table, scope={"w": table.E[::-1]})


def test_the_callers_table_is_neither_changed_nor_shared(table):
    def spoil(column):
        column[:] = 1.0
        return column

    before = table.copy()
    compiled = compile_model("y ~ 0 + spoil(x) + x", table, context={"spoil": spoil}, offset="z")
    pd.testing.assert_frame_equal(table, before)
    table.loc[:, ["x", "z"]] = 0.0
    np.testing.assert_array_equal(compiled.specification.data.x, before.x)
    np.testing.assert_array_equal(compiled.parts.offset, before.z)


def test_a_series_is_looked_up_by_label(table):
    data = table.assign(region=np.arange(148, 100, -1))
    area = pd.Series(np.arange(48.0) ** 2, index=np.arange(101, 149))
    design = compile_model("y ~ 0 + area[region]", data, scope={"area": area}).parts.fixed.design
    np.testing.assert_array_equal(design.toarray()[:, 0], (data.region - 101) ** 2)
