"""Categories, gaps, ids and other formats, against pandas."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

from tests.data.agreement import RAW, agreed
from torchdec import InputError
from torchdec._utils import files as _files
from torchdec._utils import text as _text
from torchdec.data import from_file


def frame(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "customer_id": rng.permutation(10 * rows)[:rows],
            "size": rng.normal(size=rows).round(3),
            "colour": rng.choice(["red", "dark, green", "blé"], rows),
            "member": rng.random(rows) < 0.5,
            "remark": [f'note {k} of "many"' for k in range(rows)],
            "outcome": rng.choice(["no", "yes"], rows),
        }
    )
    table.loc[[3, 7], "size"] = np.nan
    table.loc[5, "colour"] = None
    return table


def by_pandas(table):
    size, colour = table["size"], table["colour"]
    parts = [size.fillna(size.mean()), size.isna(), pd.get_dummies(colour), colour.isna(), table["member"]]
    return pd.concat(parts, axis=1).to_numpy(float)


def as_arff(table, path):
    lines = ["% a comment", "@relation toy", "@attribute size numeric", "@attribute colour {red,'dark, green',blé}"]
    lines += ["@attribute member {True,False}", "@attribute outcome {no,yes}", "@data"]
    rows = table[["size", "colour", "member", "outcome"]].to_csv(None, na_rep="?", header=False, index=False)
    path.write_text("\n".join([*lines, rows.replace('"', "'")]), encoding="utf-8")


SAVERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "german": lambda table, path: table.to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-16", na_rep="#N/A"
    ),
    "parquet": lambda table, path: table.astype({"colour": "category"}).to_parquet(path),
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, engine="openpyxl"),
    "arff": as_arff,
}


@pytest.mark.parametrize("form", SAVERS)
def test_every_format_gives_the_features_that_pandas_would_make(tmp_path, form):
    table, path = frame(), tmp_path / f"rows.{form}"
    SAVERS[form](table, path)
    data = from_file(path, **RAW)
    colours = ["colour=blé", "colour=dark, green", "colour=red"]
    assert data.columns == ["size", "size is missing", *colours, "colour is missing", "member"]
    np.testing.assert_allclose(data.features, by_pandas(table), rtol=1e-15)
    assert data.labels.tolist() == table["outcome"].tolist()


@pytest.mark.parametrize("seed", range(12))
def test_the_size_of_the_blocks_changes_nothing(write, monkeypatch, seed):
    lines = frame(200, seed).assign(code=["7"] * 190 + ["seven"] * 10).to_csv(None, index=False).splitlines()
    lines[40 + seed] += "\n\n# a comment"
    lines[90] = lines[90].replace("note ", "note\n")
    path = write(("\r\n" if seed % 2 else "\n").join(lines).encode("utf-16" if seed % 3 else "utf-8"))
    whole = from_file(path, "outcome", **RAW)
    monkeypatch.setattr(_text, "BLOCK_BYTES", 601 + seed)
    pieces = from_file(path, "outcome", **RAW)
    assert (pieces.columns, pieces.columns[-2:]) == (whole.columns, ["code=7", "code=seven"])
    assert np.array_equal(pieces.features, whole.features) and len(whole.labels) == 200
    with pytest.raises(InputError, match=r"line 195, column 7 \('code'\): 'seven'"):
        from_file(path, "outcome", ignore=["remark", "colour", "member", "size"])


def test_numbers_are_read_to_the_last_bit(write):
    values = np.random.default_rng(0).standard_normal((500, 4)) * 10.0 ** np.arange(-200, 200, 100)
    text = "\n".join(",".join([*map(repr, row), "1"]) for row in values.tolist())
    assert np.array_equal(from_file(write(text)).features, values)


def test_a_refusal_lists_every_column_at_fault_with_the_key_that_helps(write):
    with pytest.raises(InputError) as refusal:
        from_file(write(frame().to_csv(None, index=False)))
    colour, member, remark, size, advice = str(refusal.value).splitlines()
    assert all("data.encode=true" in line for line in (colour, member)) and "('remark')" in remark
    assert "line 5, column 2 ('size'): the value is missing" in size and "data.missing=fill or drop" in size
    assert "data=table" in advice


def test_rows_with_gaps_can_be_dropped_and_numbers_be_categories(write):
    data = from_file(write("a,zip,y\n1,10,0\n,20,1\n3,20.0,?\n4,20,1\n"), missing="drop", categorical="zip")
    assert (data.features.tolist(), data.columns) == ([[1, 1, 0], [4, 0, 1]], ["a", "zip=10", "zip=20"])
    assert "2 of 4 rows are left out, with 2 missing values" in data.report[-1]


def test_a_slip_among_numbers_does_not_turn_the_column_into_categories(write):
    rows = [f"{k / 2},{k % 2}" for k in range(30)]
    rows[12] = "6.O,0"
    with pytest.raises(InputError, match=r"line 13, column 1: '6\.O' is not a finite number.*data\.categorical"):
        from_file(write("\n".join(rows)), **RAW)


def test_a_table_of_words_without_a_header_keeps_its_first_row(write):
    assert len(from_file(write("low,big,no\nlow,small,yes\nhigh,big,no\n"), **RAW).labels) == 3


def test_held_out_rows_do_not_depend_on_the_file_and_a_test_file_replaces_them(write):
    table = frame(400).drop(columns=["customer_id", "remark"]).dropna()

    def held(part, seed=0):
        data = from_file(write(part.to_csv(None, index=False)), "outcome", **RAW, holdout=0.25, seed=seed)
        return sorted(data.test_features[:, data.columns.index("size")])

    assert 70 < len(held(table)) < 130  # 100, give or take three and a half standard deviations
    assert held(table) == sorted(held(table[:150]) + held(table[150:].iloc[:, ::-1])) != held(table, seed=1)
    data = from_file(write("1,a\n2,b\n", "train"), test_path=write("3,a.\n4,b.\n"), holdout=0.5)
    assert (data.labels.tolist(), data.test_labels.tolist()) == (["a", "b"], ["a", "b"])


def test_a_row_of_totals_a_header_of_years_and_r_s_row_names_are_noticed(write):
    table = frame().dropna()[["size", "member"]].assign(b=np.arange(57) ** 2, y=np.arange(57) % 2).astype(float)
    clean = table.to_numpy()
    text = pd.concat([table, table.sum().to_frame("Total").T]).to_csv(None, index_label="id")
    with pytest.warns(UserWarning, match="line 59: this row holds the totals"):
        assert np.array_equal(from_file(write(text), ignore="id").features, clean[:, :-1])
    years = write(table.to_csv(None, index=False, header=[1990, 1995, 2000, 2005]))
    with pytest.raises(InputError, match=r"data\.header=true"):
        from_file(years)
    assert np.array_equal(from_file(years, 2005, header=True).features, clean[:, :-1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the column without a name
        data = from_file(write(table.to_csv(None, sep=" ", index_label=False, quoting=2)))
    assert data.columns == ["size", "member", "b"] and np.array_equal(data.features, clean[:, :-1])


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "an old Excel workbook"),
        (b'[{"a": 1, "b": 2}]', "a JSON file"),
        (b"SQLite format 3\0", "an SQLite database"),
        (b"\x80\x04\x95", "a pickle"),
        (b"RDX3\nX\n", "one of R's own files"),
        (b"<!DOCTYPE html>", "an HTML or XML document"),
        (b"PAR1\x15\0", "a damaged Parquet file"),
    ],
)
def test_a_format_that_is_not_read_is_refused_by_its_name(write, content, name):
    with pytest.raises(InputError, match=f"is {name}"):
        from_file(write(content))


def test_a_workbook_s_sheet_can_be_chosen(write):
    with pd.ExcelWriter(content := io.BytesIO(), engine="openpyxl") as book:
        for k, name in enumerate(("first", "second")):
            pd.DataFrame({"a": [k + 0.125], "y": [0]}).to_excel(book, sheet_name=name, index=False)
    path = write(content.getvalue())
    with pytest.warns(UserWarning, match="has 2 sheets, and 'first' is read"):
        assert from_file(path).features.tolist() == [[0.125]]
    assert from_file(path, sheet="second").features.tolist() == [[1.125]]


@pytest.mark.parametrize("row", ["1,2,0\n", "1 1:1 2:1\n"])
def test_a_file_too_large_for_the_memory_is_refused_after_its_first_block(write, monkeypatch, row):
    monkeypatch.setattr(_files.os, "sysconf", lambda name: 1000)  # a megabyte in all
    monkeypatch.setattr(_text, "BLOCK_BYTES", 5000)
    with pytest.raises(InputError, match="too large for this host's memory: it needs about"):
        from_file(write(row * 50_000))


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        ("# a note\r\n" * 60 + "a,y\r\n1,0\r\n2,1\r\n", 2, ["a"]),
        ("FEA1,FEA2,y\n1,2,0\n3,4,1\n", 2, ["FEA1", "FEA2"]),
        ("ORC\tb\ty\n1\t2\t0\n3\t4\t1\n", 2, ["ORC", "b"]),
        ("1,1,1\n-1,1,-1\n1,-1,1\n1,1,1\n-1,-1,-1\n1,1,1\n", 6, ["column 1", "column 2"]),
        ('a,note,y\n1,"seen 5, fine\nnext",0\n2,"seen 5, fine\nnext",1\n', 2, ["a", "note=seen 5, fine\nnext"]),
        ("c,y\n#f00,no\nblue,yes\n#f00,yes\n", 3, ["c=#f00", "c=blue"]),
        ("?,red,yes\n0.5,blue,no\n", 2, ["column 1", "column 1 is missing", "column 2=blue", "column 2=red"]),
    ],
    ids=["comments", "not feather", "not orc", "no totals", "free text", "no comments", "no header"],
)
def test_a_table_is_not_taken_for_what_it_only_resembles(write, text, rows, columns):
    data = from_file(write(text.encode()), encode=True, missing="fill")
    assert (len(data.labels), data.columns) == (rows, columns)


def test_a_mostly_empty_last_column_of_words_counts(write):
    data = from_file(write("y,c,s\nu,red,\nv,blue,\nu,blue,\nv,red,x\n"), "y", encode=True, missing="fill")
    assert data.columns == ["c=blue", "c=red", "s=x", "s is missing"]


def test_a_small_regression_gets_test_rows_and_its_counter_is_found_whatever_their_share(write):
    text = "no,x,y\n" + "".join(f"{k},{k % 7},{k / 7}\n" for k in range(90))
    data = from_file(write(text), **RAW, holdout=0.5)
    assert data.columns == ["x"] and 28 < len(data.test_labels) < 62  # 45, give or take 3.5 standard deviations


def test_ids_stay_private_and_rows_fall_alike_where_one_site_has_numbers_and_another_words(write):
    lines = [f"P{k},{k / 9},{['0', '1', '3+'][k % 3]},{k % 2}\n" for k in range(60)]
    lines += [f"{7000 + 3 * k},{k / 11},{k % 3},{k % 2}\n" for k in range(200)]
    paths = [
        write("".join(["patient,x,kids,y\n", *part]), name)
        for name, part in (("a", lines[:60]), ("b", lines[60:]), ("all", lines))
    ]
    sites, told = agreed(paths[:2], holdout=0.3)
    assert "7003" not in told and sites[0].columns == ["x", "kids=0", "kids=1", "kids=2", "kids=3+"]
    pooled = from_file(paths[2], **RAW, holdout=0.3)
    assert np.array_equal(np.concatenate([site.features for site in sites]), pooled.features)


def test_sites_whose_labels_are_different_columns_are_refused(write):
    paths = [write("x,smoker,y\n1,0,1\n2,1,0\n", "a"), write("y,x,smoker\n1,1,0\n0,2,1\n", "b")]
    with pytest.raises(InputError, match="is the label of one agent and a feature of another"):
        agreed(paths)


def test_two_spellings_of_a_category_and_of_numbers_are_told(write):
    with pytest.warns(UserWarning, match="'Red.' and 'red' count as two categories"):
        from_file(write("c,y\nred,0\nRed.,1\n"), **RAW)
    cells = (f"({k}.5)" if k % 2 else f"{k}.5" for k in range(20))  # as accountants write negative numbers
    with pytest.raises(InputError, match=r"line 3, column 1 .* is not a finite number"):
        from_file(write("a,b,y\n" + "".join(f"{cell},1,0\n" for cell in cells)), **RAW)
