import csv
import io

import numpy as np
import pytest

from torchdec._utils.errors import InputError
from torchdec.data import from_file

FEATURES = [[1.5, -2.0], [1200.0, 0.25], [3.0, 4.0]]
BODY = "1.5,-2,1\n1200,0.25,0\n3,4,1\n"
FORMS = {
    "bare": BODY,
    "header": "a,b,y\n" + BODY,
    "title": "Measurements\nExported,2024-05-01\n\na,b,y\n" + BODY,
    "padded title": "Measurements,,\n,,\na,b,y\n" + BODY + ",,\n",
    "title without header": "Run 3\n" + BODY,
    "comments": '# a 5" disk, new\n' + BODY.replace("\n", "\n# 1,2,3\n"),
    "trailing delimiter": ("a,b,y\n" + BODY).replace("\n", ",\n"),
    "spaces after commas": BODY.replace(",", ", "),
    "aligned": "   a     b  y\n 1.5    -2  1\n1200  0.25\t0\n   3     4  1",
    "old Mac": BODY.replace("\n", "\r"),
    "Excel hint": "sep=;\n" + BODY.replace(",", ";"),
    "decimal commas": "a;b;y\n1,5;-2;1\n1.200;0,25;0\n3;4;1,0\n",
    "decimal commas in quotes": '"1,5",-2,1\n1200,"0,25",0\n3,4,1\n',
    "decimal commas and spaces": "1,5 -2,0 1\n1200,0 0,25 0\n3,0 4,0 1\n",
    "thousands": '1.5,−2,+1\n"1,200",.25,0.0\n3e0,4.,1\n',
    "wrapped header": '"a\n(mm)",b,y\n' + BODY,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(write, form):
    data = from_file(write(FORMS[form]))
    assert (data.features.tolist(), data.labels.tolist()) == (FEATURES, [1, 0, 1])


def test_random_tables_survive_random_ways_of_saving(write):
    for seed in range(300):
        rng = np.random.default_rng(seed)
        rows, width = rng.integers(2, 9), rng.integers(1, 5)
        features = (rng.standard_normal((rows, width)) * 10.0 ** rng.integers(-2, 5)).round(rng.choice([1, 2, 9]))
        classes = [[0, 1], [1, 2], [-1, 1], ["no", "yes, sir"], ["class 1", 'the "other"']][rng.integers(5)]
        labels = [classes[pick] for pick in rng.integers(2, size=rows)]
        mark, label = rng.choice([".", ","]), int(rng.integers(width + 1))
        table = [[repr(value).replace(".", mark) for value in row] for row in features.tolist()]
        names = [f"x {column}" for column in range(width)] if rng.random() < 0.5 else None
        text = io.StringIO()
        writer = csv.writer(
            text,
            delimiter=str(rng.choice(list(",;\t|"))),
            quoting=int(rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
            lineterminator=str(rng.choice(["\n", "\r\n"])),
        )
        writer.writerows([["A title"], []] if rng.random() < 0.3 else [])
        for cells, cell in [(names, "y")] * bool(names) + list(zip(table, labels, strict=True)):
            writer.writerow([*cells[:label], cell, *cells[label:]])
        data = from_file(write(text.getvalue().encode(rng.choice(["utf-8-sig", "utf-16"]))), label)
        assert (data.features.tolist(), data.labels.tolist(), data.columns) == (features.tolist(), labels, names)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,y\n1,2,0\n3,,1\n", r"line 3, column 2 \('b'\): the value is missing"),
        ("1,2,0\n\nNaN,4,1\n", "line 3, column 1: the value is missing"),
        ("1,2,0\n3,?,1\n", r"line 2, column 2: .*data.ignore=\[1\], which counts from 0"),
        ("NA,NA,cat\n1,2,dog\n", "line 1, column 1: the value is missing"),
        ("1,2,0\n#N/A,4,1\n", "line 2, column 1: the value is missing"),
        ("1,2,0\n####,4,1\n", "line 2, column 1: '####' is not"),
        ("1,2,0\n3,1e999,1\n", "line 2, column 2: '1e999' is not a finite number"),
        ("1,2,0\n3,1_0,1\n", "line 2, column 2: '1_0' is not"),
        ("a,b,y\ncat,2,0\ndog,4,1\n", "line 2, column 1 .*data.label=0"),
        ("1,2,0\n3,4,\n5,6,1\n", "line 2, column 3: the label is missing"),
        ("a,b,y\n1,2,\n3,4,\n", r"line 2, column 3 \('y'\): the label is missing"),
        ("1,2,cat\n3,4,?\n5,6,cat\n", "line 2, column 3: the label is missing"),
        ("1,2,0\n3,4,l\n5,6,1\n", "line 2, column 3: the label is 'l'"),
        ("1,2,0\n3,4\n5,6,1\n", "line 2, column 3: this row has 2 columns"),
        ("1,2\n3,4,0\n5,6,1\n", "line 1, column 3: this row has 2 columns"),
        ("1,2,0\n3,4,5,1\n5,6,1\n", "line 2, column 4: this row has 4 columns"),
        ("a,b,y\n1,5,2,5,0\n3,5,4,5,1\n", "line 1: this line has 3 columns but the rows below have 5"),
        ('1,2,"cat\n3,4,dog\n5,6,cat\n', "line 1: a quote is not closed"),
        ('1,2,"cat\n3,4,"dog\n5,6,cat\n', "line 1: a quote is not closed"),
        ("1,5;2;0\n3.5;4;1\n", "line 2, column 1: '3.5' does not fit the file's decimal mark"),
        ("1\n2\n", "has one column"),
        ("a,b,y\n", "holds no rows"),
    ],
)
def test_a_fault_is_refused_with_its_place(write, text, message):
    with pytest.raises(InputError, match=rf"data\.txt,? {message}"):
        from_file(write(text))


@pytest.mark.parametrize(
    ("text", "option", "readings"),
    [
        ("1,234;0\n5;1\n", "decimal", {"comma": [[1.234], [5]], "point": [[1234], [5]]}),
        ("1.234;0\n5;1\n", "decimal", {"comma": [[1234], [5]], "point": [[1.234], [5]]}),
        ("0,1,2\n5,6,1\n", "header", {True: [[5, 6]], False: [[0, 1], [5, 6]]}),
        ("400,410,class\n5,6,cat\n", "header", {True: [[5, 6]], False: [[400, 410], [5, 6]]}),
        ("Results, final\n5,6,1\n", "header", {False: [[5, 6]]}),
        ("1,EU\n2,NA\n3,7\n", "text_labels", {True: [[1], [2], [3]]}),
    ],
)
def test_a_doubtful_file_is_refused_until_an_option_settles_it(write, text, option, readings):
    with pytest.raises(InputError, match=f"data.{option}"):
        from_file(write(text))
    for value, features in readings.items():
        assert from_file(write(text), **{option: value}).features.tolist() == features


def test_columns_are_chosen_by_name_or_number(write):
    path = write("id,Kind,a,b\nr1,cat,1,2\nr2,cat,3,4\n")
    for label, ignore in [("Kind", ["id"]), ("kind", "id"), (1, 0), (-3, [0])]:
        data = from_file(path, label, ignore=ignore)
        assert (data.features.tolist(), data.labels.tolist()) == ([[1, 2], [3, 4]], ["cat", "cat"])
        assert (data.columns, data.source) == (["a", "b"], f"{path}, column 2 ('Kind')")
    for options, message in [
        ({"label": "sort"}, "no column named 'sort'; it has 'id', 'Kind'"),
        ({"label": 4}, "numbered 0 to 3"),
        ({"label": 1.5}, "names or whole numbers"),
        ({"header": 0}, "true or false"),
        ({"format": "npz"}, "not in npz format"),
    ]:
        with pytest.raises(InputError, match=message):
            from_file(path, **options)


@pytest.mark.parametrize("delimiter", [",", " "])
def test_the_header_of_numpy_savetxt_is_used(tmp_path, delimiter):
    np.savetxt(tmp_path / "data", [[0, 1.5], [1, 2]], delimiter=delimiter, header=f"y{delimiter}a")
    data = from_file(tmp_path / "data", "y")
    assert (data.columns, data.features.tolist()) == (["a"], [[1.5], [2]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,y\n0,5,1\n1,6,0\n", "column 1 has no name"),
        ("label,a\n5,1\n6,0\n", "the label is the last column, 'a'"),
        ("5,1,\n6,0,\n", "the last column is empty, so the label is column 2"),
        ("5,Yes\n6,yes\n", "count as two classes"),
    ],
)
def test_a_likely_oversight_gives_a_warning(write, text, message):
    with pytest.warns(UserWarning, match=message):
        assert from_file(write(text)).features.tolist() == [[5], [6]]


def test_test_columns_are_matched_by_name(write):
    train = write("a,b,y\n1,2,0\n", "train.csv")
    data = from_file(train, "y", write("y;b;a\n1;4;3\n"))
    assert (data.test_features.tolist(), data.test_labels.tolist()) == ([[3, 4]], [1])
    for text, message in [("a,c,y\n3,4,1\n", "such as 'b'"), ("3,1\n", "same features"), ("3,4,no\n", "'no'")]:
        with pytest.raises(InputError, match=message):
            from_file(train, test_path=write(text))
