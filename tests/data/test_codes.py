"""Columns that look like amounts and are none: ids, codes and groups."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tests.data.agreement import RAW
from torchdec import InputError
from torchdec.data import from_file

RNG = np.random.default_rng(0)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def text(**columns):
    table = pd.DataFrame(columns)
    return table.assign(dose=table.index % 7 / 2, y=table.index % 2).to_csv(index=False)


BIRTHDAYS = pd.Timestamp("1940-01-01") + pd.to_timedelta(RNG.integers(0, 15_000, 120), "D")
PERSONAL = {
    "phone": RNG.integers(10**8, 10**10, 120),
    "contact": RNG.integers(10**9, 10**10, 120),
    "born": BIRTHDAYS.strftime("%Y%m%d"),
    "pt_last_name": [f"Name{k}" for k in RNG.integers(0, 15, 300)],
}
NOT_PERSONAL = {
    "has_phone": ["yes", "no"] * 60,
    "turnover": RNG.lognormal(18, 1, 120).round(),
    "grams": RNG.integers(500, 999, 120) * 10**5,
}


@pytest.mark.parametrize("name", PERSONAL)
def test_personal_details_are_left_out_unless_they_are_confirmed(write, name):
    warnings.filterwarnings("ignore", ".*repeats")
    path = write(text(**{name: PERSONAL[name]}))
    assert from_file(path, **RAW).columns == ["dose"]
    assert from_file(path, **RAW, confirmed=name).columns[0].startswith(name)


def test_what_only_resembles_them_stays(write):
    assert from_file(write(text(**NOT_PERSONAL)), **RAW).columns == [*NOT_PERSONAL, "dose"]


def test_only_the_listed_columns_are_read(write):
    path = write(text(a=[1, 2, 3], b=["x", None, "3"], who=[7, 7, 8]))
    data = from_file(path, columns=["DOSE", 0], group="who")
    assert data.columns == ["a", "dose"] and data.features.tolist() == [[1, 0], [2, 0.5], [3, 1]]
    with pytest.raises(InputError, match="has no column named 'c'"):
        from_file(path, columns=["a", "c"])


@pytest.mark.parametrize("further", [[], ["V10.1"]])
@pytest.mark.parametrize("decimal", ".,")
def test_codes_keep_their_zeros_but_a_whole_number_has_one_spelling(write, further, decimal):
    codes = ["038.9", "250.1", "250.10", "38.9", *further]
    rows = "".join(f"{code};1.5;0\n" for code in [*codes, "7", "7.0"])
    data = from_file(write(f"icd;x;y\n{rows}".replace(".", decimal).replace("V10,", "V10.")), categorical="icd")
    assert data.columns == [f"icd={code}" for code in sorted([*codes, "7"])] + ["x"]
    assert data.features[:, :-1].sum(0).tolist() == [1, 1, 1, 1, 2, *[1] * len(further)]


def test_codes_with_a_point_do_not_decide_the_decimal_mark(write):
    data = from_file(write("icd;weight;y\n250.1;70,5;0\n250.10;81,5;1\n"), categorical="icd")
    assert data.columns == ["icd=250.1", "icd=250.10", "weight"] and data.features[:, 2].tolist() == [70.5, 81.5]


@pytest.mark.parametrize(
    ("columns", "hint"),
    [
        ({"provider": ["030001", "030002", "032000"] * 40}, r"data.categorical=\[provider\]"),
        ({"race": [1, 2, 3, 4] * 30}, r"data.categorical=\[race\]"),
        ({"weight": np.where(np.arange(120) % 8, RNG.normal(78, 12, 120), -200)}, r"values=\{weight:\[-200\]\}"),
    ],
)
def test_a_code_that_would_count_as_an_amount_gets_a_hint(write, columns, hint):
    with pytest.warns(UserWarning, match=hint):
        from_file(write(text(**columns)), **RAW)
    assert from_file(write(text(**columns)), **RAW, confirmed=[*columns]).columns == [*columns, "dose"]


def test_a_table_has_its_classes_in_one_letter_case_and_no_label_in_doubt(write):
    assert from_file(write("x,y\n1,Ill\n2,ill\n3,ill\n4,well\n"), **RAW).labels.tolist() == ["ill"] * 3 + ["well"]
    with pytest.raises(InputError, match=r"'target'\) is a feature; set data.label"):
        from_file(write("target,x,z\n0,1,1\n1,2,0\n"), **RAW)
