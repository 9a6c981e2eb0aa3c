import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from torchdec._utils import text as _text
from torchdec._utils.errors import InputError
from torchdec.data import from_file


@pytest.mark.parametrize("seed", range(24))
def test_agrees_with_scikit_learn(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(_text, "BLOCK_BYTES", 150)
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((15, 6)) * 10.0 ** rng.integers(-30, 30) if seed % 3 else rng.integers(-9, 9, (15, 6))
    path = str(tmp_path / "data")
    dump_svmlight_file(
        values * (rng.random(values.shape) < 0.25),
        rng.choice([-1, 1, 2.5], 15),
        path,
        zero_based=seed % 2 == 0,
        comment="a comment" if seed % 4 == 0 else None,
        query_id=np.arange(15) if seed % 5 == 0 else None,
    )
    data, (features, labels) = from_file(path), load_svmlight_file(path)
    assert data.features.format == "csr"
    np.testing.assert_array_equal(data.features.toarray(), features.toarray(), strict=True)
    np.testing.assert_array_equal(data.labels, labels, strict=True)


@pytest.mark.parametrize(
    "text",
    [
        "+1 1:0.5 3:-2\n-1\n-1 2:1\n",
        "Spam data\n\n1.0\t3:-2e0\t1:.5 # unsorted: 7:1\r\n-1 \r\n\r\n  -1 qid:4 2:+1",
        "1 0:0.5 2:−2\n-1 qid:1\n-1\u20031:1\u2003\n",
    ],
)
def test_every_form_gives_the_clean_result(write, text):
    data = from_file(write(text))
    assert data.features.toarray().tolist() == [[0.5, 0, -2], [0, 0, 0], [0, 1, 0]]
    assert data.labels.tolist() == [1, -1, -1]


def test_text_labels_and_huge_whole_values(write):
    data = from_file(write(f"ham\nspam 1:{10**30}\n"))
    assert (data.labels.tolist(), data.features.toarray().tolist()) == (["ham", "spam"], [[0], [1e30]])


def test_both_files_share_one_base_and_one_width(write):
    train = write("1 1:5 3:6\n", "train")
    data = from_file(train, test_path=write("1 1:7\n"))
    assert (data.index_base, data.test_features.toarray().tolist()) == (1, [[7, 0, 0]])
    data = from_file(train, test_path=write("1 0:7 4:8\n"))
    assert (data.index_base, data.features.toarray().tolist()) == (0, [[0, 5, 0, 6, 0]])
    assert from_file(train, zero_based=True).features.shape == (1, 4)
    with pytest.raises(InputError, match="line 1, column 2: '0:7' has index 0"):
        from_file(write("1 0:7\n"), zero_based=False)
    with pytest.raises(InputError, match="does not apply"):
        from_file(train, label="y")
    with pytest.raises(InputError, match="does not apply"):
        from_file(train, label=np.int64(0))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 1:2 3:nan", "3: '3:nan' has no finite number"),
        ("1 1:1e999", "2: '1:1e999' has no finite number"),
        ("1 1: 2", "2: '1:' has no finite number"),
        ("1 1:0,5", "2: '1:0,5' has no finite number"),
        ("1 1:2 7", "3: '7' is not index:value"),
        ("1 -1:2", "2: '-1:2' is not index:value"),
        ("1 1.5:2", "2: '1.5:2' is not index:value"),
        ("1 2:1 1:1 2:3", "4: '2:3' repeats an index"),
        (f"1 {10**12}:1", "2: .* over the limit of 100,000,000 features"),
        ("1:2 3:4", "1: '1:2' is not a label"),
        ("1,2 3:4", "1: '1,2' is not a label"),
        ("nan 3:4", "1: the label is missing"),
    ],
)
def test_a_fault_is_refused_with_its_place(write, line, message):
    with pytest.raises(InputError, match=rf"data\.txt, line 3, column {message}"):
        from_file(write(f"# a comment\n1 1:1\n{line}\n-1 2:1\n"))
