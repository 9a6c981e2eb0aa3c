"""What a site keeps at home in the set-up, and what it refuses of the others' tables."""

import hashlib
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from tests.data.agreement import RAW, agreed
from torchdec import InputError
from torchdec.data import internal
from torchdec.data.internal import opened

SITES = ("Ulm", "Vigo", "Wels")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(seed, rows=100, **columns):
    rng = np.random.default_rng(seed)
    usual = {"age": rng.integers(30, 90, rows), "weight": rng.normal(78, 15, rows).round(1)}
    return pd.DataFrame({**usual, **columns, "y": rng.integers(2, size=rows)})


@pytest.fixture
def sites(write):
    def agree(*tables, **options):
        paths = [write(each.to_csv(index=False), f"{k}.csv") for k, each in enumerate(tables)]
        return agreed(paths, SITES, **{"min_count": 5, "label": "y"} | options)

    return agree


@pytest.mark.parametrize("seed", range(8))
def test_sites_use_the_columns_that_all_have_and_send_no_other_name_or_hash(sites, seed):
    rng = np.random.default_rng(seed)
    names = [f"test{k}x" for k in range(40)]
    owned = [[name for name in names if rng.random() < 0.8] for _ in SITES]
    tables = [table(k, 20, **{name: rng.normal(size=20) for name in own}) for k, own in enumerate(owned)]
    with pytest.warns(UserWarning, match="left out, as .* lacks or withholds it"):
        found, told = sites(*tables, min_count=1)
    common = [name for name in names if all(name in own for own in owned)]
    assert [data.columns for data in found] == [["age", "weight", *common]] * 3
    for name in set(names) - set(common):
        digest = int.from_bytes(hashlib.sha256(name.encode()).digest(), "big")
        assert name not in told and not any(f" {digest >> (256 - bits)}," in told for bits in range(24, 257))


def test_a_column_that_stays_at_home_costs_no_row_and_may_be_faulty(sites):
    notes = [None] * 50 + [k / 7 for k in range(49)] + ["ask"]
    with pytest.warns(UserWarning, match="'notes' is left out, as Ulm"):
        found, _ = sites(table(0), table(1, notes=notes), missing="drop")
    assert found[1].features.shape == (100, 2)
    assert "columns that some other site lacks or withholds: 1 at Vigo" in found[0].report


def test_a_last_column_that_one_site_alone_has_is_not_sent_as_its_label(sites):
    with pytest.raises(InputError, match=r"not all sites have its last column, 'hiv'; set data\.label"):
        sites(table(0), table(1).assign(hiv=[0, 1] * 50), label=None)


def test_a_single_measurement_is_withheld(sites):
    with pytest.warns(UserWarning, match="'load' is left out, as Vigo withholds it"):
        found, told = sites(table(0, load=np.arange(100) / 3), table(1, load=[None] * 99 + [48213.5]))
    assert found[0].columns == ["age", "weight"] and "48213" not in told and "'filled': 1," not in told


@pytest.mark.parametrize(
    ("values", "fault"),
    [
        (["a", "b"] * 49 + ["c", "d"], "'x' is 'c' or 'd' in only 2 rows"),
        (["no"] * 96 + ["yes"] * 4, "'x' is 'yes' in only 4 rows"),
        ([0] * 99 + [417.5], "'x' is the same in all but 1 row"),
        ([*np.arange(97) / 3, None, None, None], "'x' is missing in only 3 rows; set data.missing=drop"),
    ],
)
def test_a_site_refuses_before_it_tells_a_count_or_sum_of_few_rows(write, values, fault):
    sent, file = [], opened(path=write(table(0, x=values).to_csv(index=False)), min_count=5, **RAW)
    with pytest.raises(InputError, match=fault):
        file.agree(lambda value: sent.append(value) or [value], "Ulm")
    assert "filled" not in str(sent) and "sums" not in str(sent)


def isolates_few_rows(x, y, min_count):
    """By brute force: one column, two columns of 0 and 1, or any combination that leaves one row."""
    columns = [*x.T, y]
    for column in columns:
        if 0 < len(y) - np.unique(column, return_counts=True)[1].max() < min_count:
            return True
    flags = [column for column in columns if set(column) == {0, 1}]
    for one, other in itertools.combinations(flags, 2):
        if 0 < min((one != other).sum(), (one == other).sum()) < min_count:
            return True
    design = np.column_stack([np.ones(len(y)), *columns])
    rank = np.linalg.matrix_rank(design)
    return any(np.linalg.matrix_rank(np.delete(design, row, 0)) < rank for row in range(len(y)))


@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_a_design_is_refused_exactly_if_brute_force_isolates_few_rows(form):
    verdicts = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        flags = (rng.random((30, 4)) < rng.uniform(0.15, 0.85, 4)).astype(float)
        amounts = rng.normal(size=(30, 2))
        if seed % 3 == 1:
            flags[:, 1] = np.abs(flags[:, 0] - (rng.random(30) < rng.choice([0.15, 0.85])))
        if seed % 3 == 2:
            amounts[:, 1] = amounts[:, 0] + flags[:, 0] + (np.arange(30) < seed % 2)
        x, y = np.hstack([flags, amounts]), np.arange(30) % 2
        try:
            internal.check_design(form(x * 10.0 ** rng.integers(-8, 9, 6)), None, y, True, "rows", 4)
            is_refused = False
        except InputError:
            is_refused = True
        assert is_refused == isolates_few_rows(x, y, 4), seed
        verdicts.append(is_refused)
    assert 30 < sum(verdicts) < 120


def draws(seed, rows):
    rng = np.random.default_rng(seed)
    return {
        "heat": rng.normal(37, 0.6, rows),
        "creatinine": rng.lognormal(0, 0.5, rows),
        "crp": rng.lognormal(1, 1, rows),
        "sex": rng.integers(2, size=rows),
        "grade": rng.integers(4, size=rows),
    }


@pytest.mark.parametrize(
    ("name", "factor", "shift", "cause"),
    [
        ("weight", 2.2046, 0, "units"),
        ("heat", 1.8, 32, "units"),
        ("creatinine", 88.4, 0, "units"),
        ("crp", 10, 0, "units"),
        ("sex", 1, 1, "codes"),
        ("sex", 2, -1, "codes"),
        ("grade", 1, 1, "codes"),
    ],
)
def test_other_units_and_codes_are_refused_unless_they_are_confirmed(sites, name, factor, shift, cause):
    first, second, third = (table(seed, **draws(seed + 10, 100)) for seed in range(3))
    second[name] = second[name] * factor + shift
    with pytest.raises(InputError, match=rf"'{name}' seems to have other {cause}: .* at Vigo.*confirmed=\[{name}\]"):
        sites(first, second, third)
    with pytest.warns(UserWarning, match=f"'{name}' seems to have other {cause}.* this is meant"):
        sites(first, second, third, own=({}, {"confirmed": name}, {}))


@pytest.mark.parametrize("rows", [12, 30, 300])
def test_samples_of_one_population_are_not_refused(sites, rows):
    for seed in range(15):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found, _ = sites(*(table(k, rows, **draws(k + 100, rows)) for k in (seed, seed + 50)), min_count=1)
        assert len(found[0].columns) == 7


@pytest.mark.parametrize(("first", "second"), [(["0", "1"], ["1", "2"]), (["030", "041"], ["30", "41"])])
def test_categories_that_are_numbered_in_two_ways_are_refused(sites, first, second):
    with warnings.catch_warnings(), pytest.raises(InputError, match=r"at Ulm but .* at Vigo"):
        warnings.simplefilter("ignore")  # of having no category in common
        sites(table(0, x=first * 50), table(1, x=second * 50), categorical="x")


@pytest.mark.parametrize(
    ("first", "second", "is_refused"),
    [
        (("12", "2"), ("12", "1"), True),
        (("01", ""), ("01", "0"), True),
        (("0123", "123"), ("0123", "23"), True),
        (("01", "1"), ("12", "1"), True),
        (("ny", "y"), ("01", "y"), True),
        (("01", "1"), ("12", "2"), False),
        (("01", ""), ("12", "2"), False),
        (("ny", "y"), ("01", ""), False),
        (("012", "12"), ("01", "12"), False),
        (("01", "1"), ("0", "1"), False),
    ],
)
def test_labels_that_are_read_in_two_ways_are_refused(first, second, is_refused):
    """Each site has these codes, of which those count as 1."""
    readings = {
        site: internal.reading_of(np.array([*codes] * 5), [*positive], 5)
        for site, (codes, positive) in zip(SITES, (first, second), strict=False)
    }
    if is_refused:
        with pytest.raises(InputError, match="read their labels in different ways"):
            internal.check_readings(readings, is_confirmed=False)
    else:
        assert internal.check_readings(readings, is_confirmed=False) is None


WARDS = ["east", "west"] * 50


@pytest.mark.parametrize(
    ("running", "own", "fault"),
    [
        (WARDS, {"ward": ["east", "icu"] * 50}, "'ward' has an unknown category"),
        ([*WARDS[:94], *"aabbcc"], {"ward": ["east", "icu"] * 50}, "'ward' has an unknown category"),
        (WARDS, {"ward": [None] * 10 + WARDS[10:]}, "'ward' is missing in 10"),
        (WARDS, {}, "lacks or withholds 'ward'"),
    ],
)
def test_a_site_that_joins_late_is_refused_if_the_plan_would_hide_its_values(write, running, own, fault):
    log = []
    warnings.filterwarnings("ignore", ".*merged")
    first = opened(path=write(table(0, ward=running).to_csv(index=False), "a"), min_count=5, **RAW)
    first.agree(lambda value: log.append([value]) or [value], "Ulm")
    late = opened(path=write(table(1, **own).to_csv(index=False), "b"), min_count=5, **RAW)
    late.agree(lambda value: log.pop(0), "Vigo")
    with pytest.raises(InputError, match=fault):
        late.data()
