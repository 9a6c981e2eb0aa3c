"""What people export: signs, codes, ids, and sites that write one column in two ways."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest

from tests.data.agreement import RAW, agreed
from torchdec import InputError, cli
from torchdec.data import from_file
from torchdec.data.internal import opened
from torchdec.training.internal import as_meant

RNG = np.random.default_rng(0)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def text(name="x", **columns):
    table = pd.DataFrame({name if key == "x" else key: list(values) for key, values in columns.items()})
    return table.assign(other=table.index % 7 / 2, y=table.index % 2).to_csv(index=False)


def german(cell):
    return cell.translate(str.maketrans(",.", ".,"))


@pytest.mark.parametrize(
    "form", ["{:,.2f}%", "{:.2f} %", "${:,.2f}", "US$ {:,.2f}", "£{:.2f}", "{:,.2f} €", "₹{:,.2f}"]
)
@pytest.mark.parametrize("is_german", [False, True])
def test_a_number_with_a_sign_is_the_number_as_written(write, form, is_german):
    values = np.random.default_rng(1).normal(0, 2000, 50).round(2)
    cells = [form.format(value).replace("£-", "-£") for value in values]
    rows = [f'"{cell}";{k % 7};"{cell}"' for k, cell in enumerate(map(german, cells) if is_german else cells)]
    data = from_file(write("\n".join(["cost;n;rate", *rows, "n/a;1;5"])), missing="drop")
    assert data.features[:, 0].tolist() == data.labels.tolist() == values.tolist()


def test_signs_stay_in_named_categories_and_two_units_are_refused(write):
    data = from_file(write(text(x=["10%", "20%"] * 5)), categorical="x")
    assert data.columns == ["x=10%", "x=20%", "other"]
    with pytest.raises(InputError, match=r"line 22, column 1 \('x'\): '€20' has another unit than '\$0'"):
        from_file(write(text(x=[f"{'$€'[k == 20]}{k}" for k in range(30)])), **RAW)
    with pytest.raises(InputError, match=r"'1.200 €' may have decimals or thousands"):
        from_file(write("x;y\n1.200 €;0\n950 €;1\nunknown;1\n"), missing_values="unknown")
    assert from_file(write('x,y\n"$1,200",0\n$950,1\n')).features.tolist() == [[1200], [950]]


@pytest.mark.parametrize(("word", "advice"), [("<2", "replace it by a number"), (".", r"'data.missing_values=\[.\]'")])
def test_a_word_in_a_third_of_a_column_of_whole_numbers_is_refused_with_its_line(write, word, advice):
    path = write(text(x=[word if k % 3 == 2 else k % 40 for k in range(600)]))
    with pytest.raises(InputError, match=f"line 4, column 1 .*{advice}"):
        from_file(path, **RAW)
    data = from_file(path, **RAW, missing_values=[word])
    assert data.columns == ["x", "x is missing", "other"] and data.features[:, 1].sum() == 200


@pytest.mark.parametrize("code", [999, -9, 0, 99.9])
def test_a_likely_code_gets_a_hint_that_can_be_typed(write, code):
    values = np.where(np.arange(200) % 10, RNG.normal(27, 4, 200).round(1), code)
    path = write(text("Größe (m)", x=values))
    with pytest.warns(UserWarning, match=f"{code} in column 1") as caught:
        from_file(path, **RAW)
    typed = str(caught[0].message).rpartition("set ")[2].strip("'")
    codes = cli.compose(as_meant(["data=table", "data.path=x", typed])).data["missing_values"]
    data = from_file(path, **RAW, missing_values=codes)
    np.testing.assert_allclose(data.features[:, 0], np.where(values == code, values[values != code].mean(), values))
    assert data.columns == ["Größe (m)", "Größe (m) is missing", "other"]  # the zeros of `other` are values


@pytest.mark.parametrize("positive", [None, 1])
def test_a_code_in_the_label_gets_a_hint_too(write, positive):
    with pytest.warns(UserWarning, match=r"missing_values=\{y:\[999\]\}"):
        from_file(write("x,y\n" + "0.5,0\n1.5,1\n2.5,1\n3,999\n" * 5), **RAW, positive=positive)


def test_counts_percentages_and_signs_get_no_hint(write):
    columns = {"a": RNG.poisson(3, 300), "b": RNG.integers(0, 100, 300), "c": RNG.choice([-1, 1], 300)}
    columns |= {"d": RNG.choice([0, 50, 100], 300), "e": np.where(RNG.random(300) < 0.8, 0, RNG.lognormal(8, 1, 300))}
    assert from_file(write(text(**columns)), **RAW).features.shape == (300, 6)


def test_names_serve_a_file_without_a_header_and_never_cost_a_row(write):
    data = from_file(
        write("63,1,0\n41,0,2\n50,1,1\n"), "num", names=["age", "sex", "num"], positive=[1, 2], ignore="sex"
    )
    assert (data.features.tolist(), data.labels.tolist(), data.columns) == ([[63], [41], [50]], [0, 1, 1], ["age"])
    with pytest.raises(InputError, match=r"has 3 columns, but data.names has 2"):
        from_file(write("63,1,0\n"), names=["age", "num"])
    path = write("red,big,no\nblue,small,yes\n")
    with pytest.raises(InputError, match="seems to have a header, which begins with 'red'"):
        from_file(path, names=["a", "b", "y"], encode=True)
    assert len(from_file(path, names=["a", "b", "y"], encode=True, header=False).labels) == 2


def test_positive_takes_any_label_in_any_format(write):
    train, test = write("x,y\n1,>50K\n2,0\n3,2.0\n4,?\n", "a"), write("x,y\n1,>50k.\n2,0\n", "b")
    data = from_file(train, test_path=test, positive=[">50K", 2], missing="drop")
    assert (data.labels.tolist(), data.test_labels.tolist()) == ([1, 0, 1], [1, 0])
    with pytest.raises(InputError, match=r"line 5, .* the label is missing"):
        from_file(train, positive=2)
    with pytest.warns(UserWarning, match="no row has the label 'ill' of data.positive; the labels are '3', '7'"):
        assert from_file(write("3 1:1\n7 2:1\n"), positive=[7, 8, "ill"]).labels.tolist() == [0, 1]


@pytest.mark.parametrize("seed", range(5))
def test_a_group_is_held_out_whole_even_to_keep_a_class(write, seed):
    who = np.random.default_rng(seed).integers(0, 40, 200)
    table = pd.DataFrame({"who": [f"p{k}" for k in who], "x": who + 0.5, "y": np.where(who == who[0], 2, who % 2)})
    data = from_file(write(table.to_csv(index=False)), group="who", holdout=0.5, seed=seed)
    assert set(data.features[:, 0]).isdisjoint(data.test_features[:, 0]) and data.columns == ["x"]
    assert 2 in data.labels and 2 not in data.test_labels and len(data.test_labels) > 40
    with pytest.raises(InputError, match=r"line 3, .* group is missing"):
        from_file(write("who,x,y\n999,1,0\n,2,1\n"), group="who", missing_values=999)


def test_a_category_has_one_letter_case_but_a_short_code_may_have_two(write):
    data = from_file(write(text(x=["Heart", "HEART", "heart", "Heart", "lung"])), **RAW)
    assert data.columns[:2] == ["x=Heart", "x=lung"] and data.features[:, 0].tolist() == [1, 1, 1, 1, 0]
    with pytest.warns(UserWarning, match="count as two categories"):
        assert from_file(write(text(x=["AA", "Aa", "aa", "aa"])), **RAW).features[:, :3].sum(0).tolist() == [1, 1, 2]


IDS = {
    "three visits": ("ref", np.repeat([f"K{k}" for k in range(40)], 3)),
    "ten visits, shuffled": ("ref", RNG.permutation(np.repeat([f"K{k}" for k in range(30)], 10))),
    "unequal visits": ("ref", np.repeat([f"K{k}" for k in range(90)], RNG.geometric(0.25, 90))),
    "few, by their name": ("Patient ID", np.repeat(["a", "b", "c"], 40)),
    "numbers, by their name": ("subject", RNG.permutation(np.repeat(np.arange(30), 10))),
    "long numbers": ("ref", RNG.permutation(np.repeat(RNG.integers(10**7, 10**8, 40), 3))),
    "long numbers, once each": ("hospital_number", RNG.integers(10**7, 10**8, 100)),
    "serial numbers": ("ref", np.repeat(7000 + 3 * np.arange(40), RNG.integers(2, 6, 40))),
    "a measurement as text": ("bp", [f"{a}/80" for a in RNG.integers(100, 150, 200)]),
}
NO_IDS = {
    "sorted ages": np.sort(RNG.integers(30, 75, 120)),
    "a late series": [None] * 120 + [k + 0.5 for k in range(30)],
    "years": np.repeat(np.arange(1980, 2020), 3),
    "air pressure": RNG.integers(1000, 1030, 200),
    "prices": 1000 * RNG.integers(100, 200, 300),
    "a patient's income": np.repeat(RNG.integers(20_000, 90_000, 40), 3),
    "fifty states": [f"S{k}" for k in RNG.integers(0, 50, 1500)],
    "one common country": ["home"] * 200 + [f"C{k % 30}" for k in range(60)],
}


@pytest.mark.parametrize("kind", IDS)
def test_an_id_with_several_rows_is_left_out_unless_it_is_named(write, kind):
    name, values = IDS[kind]
    path = write(text(name, x=values))
    with pytest.warns(UserWarning, match="set data.group") if len(set(values)) < 100 else contextlib.nullcontext():
        assert from_file(path, **RAW, holdout=0.2).columns == ["other"]
    assert len(from_file(path, **RAW, categorical=name).columns) == len(set(values)) + 1


@pytest.mark.parametrize("kind", NO_IDS)
def test_what_only_resembles_an_id_stays(write, kind):
    assert from_file(write(text(x=NO_IDS[kind])), **RAW).columns[0].startswith("x")


def at_sites(write, *columns, **options):
    """Two sites with a column x each."""
    return agreed([write(text(x=column), str(k)) for k, column in enumerate(columns)], ("Ulm", "Vigo"), **options)


SUGAR = [f"{5 + k / 10:.1f}" for k in range(40)]


@pytest.mark.parametrize(
    ("first", "second", "values"),
    [
        (["yes", "no"], [0, 1], [1, 0, 0, 1]),
        (["Y", "N"], ["false", "TRUE"], [1, 0, 0, 1]),
        (["m", "f"], ["F", "M"], [0, 1, 1, 0]),
        (["7.1", "6.5"], ["7.7%", "6%"], [7.1, 6.5, 7.7, 6]),
        (["yes", "no"], [None, None], [1, 0, 0.5, 0.5]),
    ],
)
def test_two_spellings_become_one(write, first, second, values):
    sites, told = at_sites(write, first, second)
    assert np.concatenate([site.features[:, 0] for site in sites]).tolist() == values and "7.1" not in told


@pytest.mark.parametrize(
    ("first", "second", "fault"),
    [
        (["M", "F"] * 9, [1, 2] * 9, "'x' holds numbers at Vigo but text at Ulm"),
        (SUGAR, [f"{value} mmol" for value in SUGAR], "'x' holds numbers at Ulm but text at Vigo"),
        (range(60, 20, -1), ["young", "old"] * 9, "'x' holds numbers at Ulm but text at Vigo"),
        (["M", "F"], ["male", "female"], "'x' is 'F', 'M' at Ulm but 'female', 'male' at Vigo"),
        (["$5", "$7"], ["5 €", "7 €"], r"'x' is in \$ at Ulm but in € at Vigo"),
        (["7%", "8%"], [0.07, 0.08], "'x' is in % at Ulm but seems to be a fraction at Vigo"),
    ],
)
def test_other_differences_are_refused_with_the_column_and_the_sites(write, first, second, fault):
    with pytest.raises(InputError, match=fault):
        at_sites(write, first, second)


def test_sites_without_a_category_in_common_are_warned(write):
    with pytest.warns(UserWarning, match="'x' is 'A1', 'A2' at Ulm but 'B1', 'B2' at Vigo"):
        assert len(at_sites(write, ["A1", "A2"], ["B1", "B2"])[0][0].columns) == 5


def test_ids_stay_at_a_small_site_and_at_one_that_has_not_named_them_and_without_skip_ids(write):
    many, few = IDS["three visits"][1], np.repeat(["Q1", "Q2", "Q3"], 3)
    for columns, options in [
        ((many, few), {}),
        ((many, many), {"own": ({"categorical": "x"}, {})}),
        ((many, many), {"skip_ids": False}),
    ]:
        with pytest.warns(UserWarning, match="'x' repeats"):
            sites, told = at_sites(write, *columns, **options)
        assert sites[0].columns == ["other"] and "K1" not in told and "Q1" not in told
    states = NO_IDS["fifty states"]
    assert len(at_sites(write, states, states[:60])[0][1].columns) == 51


def test_what_a_site_would_leave_out_by_itself_stays_there_whatever_the_other_has(write):
    notes = ["none"] * 20 + [f"Mrs Smith{k} fell" for k in range(80)]
    with pytest.warns(UserWarning, match="merged"):
        sites, told = at_sites(write, notes, ["none", "some"] * 100)
    assert "Smith" not in told and sites[0].features[:, :3].sum(0).tolist() == [20, 0, 80]


def test_a_category_with_a_sign_is_one_in_a_file_that_has_no_other(write):
    doses, few = ["2.5%", "10%", "placebo"] * 4, ["2.5%", "10%"] * 4
    data = from_file(write(text(x=doses), "a"), test_path=write(text(x=few), "b"), **RAW)
    assert data.test_features[:2, :3].tolist() == [[0, 1, 0], [1, 0, 0]]
    assert np.array_equal(at_sites(write, doses, few)[0][1].features, data.test_features)
    assert len(from_file(write(text(x=["€1,000", "more"]).replace("0.0", "0").replace("0.5", "1")), **RAW).columns) == 3


@pytest.mark.parametrize(
    ("running", "own", "fault"),
    [
        (["male", "female"], ["M", "F"], "'x' is 'F', 'M' at Vigo but 'female', 'male' at Ulm"),
        (["male", "female"], [1, 2], "numbers at Vigo but text at Ulm"),
        (["7%", "8%"], [0.07, 0.08], "seems to be a fraction at Vigo"),
        (["yes", "no"], [1, 2], "numbers at Vigo but text at Ulm"),
        ([0, 1, "3+"], SUGAR, "numbers at Vigo but text at Ulm"),
        ([1, 2], [1, "3+"], "line 3, column 1 .* is no number"),
    ],
)
def test_a_site_that_joins_late_is_held_to_the_others_spelling(write, running, own, fault):
    log = []
    opened(path=write(text(x=running)), **RAW).agree(lambda value: log.append([value]) or [value], "Ulm")
    with pytest.raises(InputError, match=fault):
        opened(path=write(text(x=own)), **RAW).agree(lambda value: log.pop(0), "Vigo")


def test_a_value_that_is_rare_at_one_site_counts_if_another_tells_it(write):
    with pytest.warns(UserWarning, match="merged"):
        sites, told = at_sites(write, [*"aaaaabbc", "Dee", "DEE", "dee"], [*"bbbaaacce"], min_count=3)
    assert sites[0].columns[:4] == ["x=DEE", "x=a", "x=b", "x=(other)"] and "'c'" not in told
    assert [site.features[:, :4].sum(0).tolist() for site in sites] == [[3, 5, 2, 1], [0, 3, 3, 3]]


def test_the_set_up_does_not_count_a_site_s_test_rows(write):
    sites, told = at_sites(write, RNG.normal(size=100), RNG.normal(size=50), holdout=0.3)
    assert "held_out" not in told and sites[1].report[-1].endswith("sites.csv has their number at each")


def test_a_named_index_is_not_the_label(tmp_path):
    table = pd.DataFrame({"x": [0.5, 1.5], "y": [0, 1]}, pd.Index([71, 35], name="case"))
    table.to_parquet(tmp_path / "rows")
    assert from_file(tmp_path / "rows").labels.tolist() == [0, 1]


ARFF = """% a title
@RELATION "a b" % of two
@attribute "blood pressure" NUMERIC % in mmHg
@attribute 'it\\'s' { "a, b" , 'c%' ,5% }
@attribute seen date
@attribute y {no,yes}
@data
 120.5 , "a, b" , 2024-01-02T03:04:05 , no % the first
?,'c%','2024-01-02T03:04:05',yes
7,5%,"2024-01-02T03:04:05",'no'% the last
"""


def test_arff_as_other_programs_write_it(write):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the dates
        data = from_file(write(ARFF), encode=True, missing="fill")
    levels = ["it's=5%", "it's=a, b", "it's=c%"]
    assert data.columns == ["blood pressure", "blood pressure is missing", *levels, "seen=2024-01-02T03:04:05"]
    assert data.features[:, :5].tolist() == [[120.5, 0, 0, 1, 0], [63.75, 1, 0, 0, 1], [7, 0, 1, 0, 0]]
    assert data.labels.tolist() == ["no", "yes", "no"]
    with pytest.raises(InputError, match="line 11: this row has 5 values, for 4 attributes"):
        from_file(write(ARFF + "1,5%,2024-01-02T03:04:05,no,yes\n"))


def test_empty_lines_between_rows_count_in_a_faults_place(write):
    with pytest.raises(InputError, match="line 6, column 1"):
        from_file(write("x,y\n1,0\n\n\n2,1\nthree,0\n"))
