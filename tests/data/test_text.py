import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile

import numpy as np
import pytest

from torchdec._utils import files as _files
from torchdec._utils.errors import InputError
from torchdec.data import from_file

TEXT = "größe,label\n1.5,café\n2,tea\n"
PACKERS = [gzip.compress, bz2.compress, lzma.compress]


@pytest.mark.parametrize("pack", [bytes, *PACKERS])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_packing_and_encoding_are_read_from_the_content(write, pack, encoding):
    data = from_file(write(pack(TEXT.encode(encoding))))
    assert (data.columns, data.features.tolist()) == (["größe"], [[1.5], [2]])
    assert data.labels.tolist() == ["café", "tea"]


def test_a_legacy_code_page_is_read_with_a_warning_or_as_told(write):
    with pytest.warns(UserWarning, match="line 1: not UTF-8"):
        assert from_file(write(TEXT.encode("cp1252"))).labels.tolist() == ["café", "tea"]
    path = write("1,да\n2,нет\n".encode("cp1251"))
    assert from_file(path, encoding="cp1251").labels.tolist() == ["да", "нет"]
    with pytest.raises(InputError, match="line 1: not valid utf-8"):
        from_file(path, encoding="utf-8")
    with pytest.raises(InputError, match="unknown encoding"):
        from_file(path, encoding="nonsense")


def test_a_stray_byte_leaves_the_rest_of_the_file_alone(write):
    with pytest.warns(UserWarning, match="line 4"):
        assert from_file(write(TEXT.encode() + b"3,caf\xe9\n")).labels.tolist() == ["café", "tea", "café"]


@pytest.mark.parametrize("pack", PACKERS)
def test_a_cut_archive_is_refused(write, pack):
    with pytest.raises(InputError, match="damaged or cut short"):
        from_file(write(pack(TEXT.encode())[:-9]))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_an_oversized_archive_is_refused_long_before_it_is_unpacked(write, monkeypatch, pack):
    monkeypatch.setattr(_files, "_FORECAST_AFTER", 2**22)
    path = write(pack(b"0" * 2**22) * 8192)  # 32 GiB
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="over the limit of 16 GiB"):
            from_file(path)
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


def test_paths_that_hold_no_data_are_refused(write, tmp_path):
    workbook = io.BytesIO()
    with zipfile.ZipFile(workbook, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    for path, message in [
        (tmp_path / "absent.csv", "no such file"),
        (tmp_path, "is a folder"),
        (3, "expected the path"),
        (write("", "empty.csv"), "holds no rows"),
        (write(bytes(range(256)), "binary.csv"), "not a text file"),
        (write(workbook.getvalue(), "book.xlsx"), "save it as CSV"),
    ]:
        with pytest.raises(InputError, match=message):
            from_file(path)


@pytest.mark.parametrize("names", [("features", "labels"), ("X", "y"), ("x_train", "y_train")])
def test_npz_arrays_are_found_by_their_usual_names(tmp_path, names):
    images = np.arange(12, dtype=np.float32).reshape(3, 1, 2, 2)
    path = tmp_path / "data.npz"
    np.savez(path, **{names[0]: images, names[1]: list("aba")}, x_test=images[:1], y_test=["b"])
    data = from_file(path)
    np.testing.assert_array_equal(data.features, images, strict=True)
    assert (data.labels.tolist(), data.test_labels.tolist()) == (list("aba"), ["b"])


def test_unusable_npz_files_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "data.npz"
    for arrays, message in [
        ({"x": [[1.0]], "y": np.array([{}])}, "Python objects"),
        ({"x": [[1.0]], "price": [2]}, "needs arrays named features and labels, but holds x, price"),
        ({"x": [[1.0]], "data": [[1.0]], "y": [2]}, "holds both"),
        ({"x": [[1.0], [np.nan]], "y": [0, 1]}, r"NaN or infinity at \[1, 0\]"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(InputError, match=message):
            from_file(path)
    np.savez_compressed(path, x=np.zeros((10_000, 2)), price=np.ones(10_000))
    assert from_file(path, label="price").labels.sum() == 10_000
    monkeypatch.setattr(_files, "MAX_UNPACKED_BYTES", 100_000)
    with pytest.raises(InputError, match="over the limit"):
        from_file(path, label="price")


@pytest.mark.filterwarnings("ignore")
def test_damaged_files_are_read_or_refused_but_never_crash(write):
    archive = io.BytesIO()
    np.savez(archive, x=np.eye(2), y=[0, 1])
    originals = [
        b'Title\na;"b";y\n1,5;2;x\n3;4;z\n',
        b"1,2,0\n3,4,1\n",
        b"+1 qid:1 1:.5 3:2 # c\n-1\n",
        archive.getvalue(),
    ]
    alphabet = list(b'\0\t\n\r "#,-.0129:;e|\xe9\xff')
    rng = np.random.default_rng(0)
    read = 0
    for trial in range(600):
        content = bytearray(originals[trial % len(originals)])
        for place in rng.integers(len(content), size=rng.integers(1, 4)):
            content[place : place + rng.integers(3)] = rng.choice(alphabet, rng.integers(3)).tolist()
        path = write(bytes(content))
        try:
            read += len(from_file(path).labels) > 0
        except InputError as error:
            assert str(path) in str(error)
    assert 50 < read < 550
