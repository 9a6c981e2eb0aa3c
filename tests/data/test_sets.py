import bz2
import gzip
import hashlib
import inspect
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hydra.utils import get_method
from omegaconf import OmegaConf
from torchvision import datasets

from torchdec import data
from torchdec._utils.errors import InputError
from torchdec.data.datasets import download, named
from torchdec.data.datasets.images import _IDX_FILES

CONF = Path(__file__).parents[2] / "conf"


@pytest.mark.parametrize(
    "path", sorted(set(CONF.glob("data/*.yaml")) - {CONF / "data/table.yaml"}), ids=lambda p: p.stem
)
def test_a_config_repeats_its_loader_s_defaults(path):
    config = OmegaConf.to_container(OmegaConf.load(path), resolve=True)
    parameters = inspect.signature(get_method(config.pop("_target_"))).parameters
    assert (config.pop("root"), config.pop("rows")) == (None, None)
    assert config.pop("standardize") == (path.stem in ("breast_cancer", "spambase"))
    config.pop("path", None)
    assert not config.pop("bias", False) and not config.pop("pick_method", False)  # the trainer's keys
    assert config.pop("min_count", None) is None  # which the trainer settles by the launch
    assert config == {key: parameters[key].default for key in config}


def test_bundled_sets_have_a_fixed_split():
    cancer, digits = data.breast_cancer(), data.digits()
    assert (cancer.features.shape, cancer.test_features.shape) == ((455, 30), (114, 30))
    assert len(np.unique(np.vstack([cancer.features, cancer.test_features]), axis=0)) == 569
    assert (digits.features.shape, digits.features.min(), digits.features.max()) == ((1438, 1, 8, 8), 0, 1)
    assert set(digits.test_labels) == set(range(10))
    np.testing.assert_array_equal(data.digits().labels, digits.labels)


@pytest.mark.parametrize("has_files", [True, False])
def test_bundled_sets_are_scikit_learns(has_files, monkeypatch):
    from sklearn import datasets

    if not has_files:
        monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    cancer, digits = datasets.load_breast_cancer(), datasets.load_digits()
    for ours, features, labels in (
        (data.breast_cancer(), cancer.data, cancer.target),
        (data.digits(), digits.data / 16, digits.target),
    ):
        rows = np.concatenate([ours.features, ours.test_features]).reshape(len(labels), -1)
        found = np.column_stack([rows, np.concatenate([ours.labels, ours.test_labels])])
        assert sorted(found.tolist()) == sorted(np.column_stack([features, labels]).tolist())
    assert data.breast_cancer().columns == cancer.feature_names.tolist()


def test_each_lasso_agent_has_the_paper_s_curvature():
    lasso = data.synthetic_lasso(5, noise=0, seed=3)
    blocks = lasso.features.reshape(5, 60, 50)
    curvature = np.linalg.eigvalsh(blocks.swapaxes(1, 2) @ blocks / 60)
    np.testing.assert_allclose(curvature[:, [0, -1]], [[0.5, 1]] * 5, rtol=1e-12)
    signal = np.linalg.lstsq(lasso.features, lasso.labels)[0]
    assert np.abs(signal).sum() == pytest.approx(10)
    assert 5 <= (np.abs(signal) > 1e-9).sum() <= 22


def test_synthetic_rows_follow_their_options():
    wide = data.synthetic_classification(300, 100_000, 3, density=2e-4, test_samples=0)
    assert (wide.features.shape, wide.features.nnz, wide.test_features) == ((300, 100_000), 300 * 20, None)
    assert set(wide.labels) == {0, 1, 2}
    plain, spread = data.synthetic_classification(), data.synthetic_classification(scale_spread=100)
    np.testing.assert_allclose(spread.features[:, [0, -1]], plain.features[:, [0, -1]] * [1, 0.01])
    np.testing.assert_array_equal(spread.labels, plain.labels)
    assert (data.synthetic_classification(seed=1).labels != plain.labels).any()
    with pytest.raises(InputError, match="over the limit"):
        data.synthetic_regression(10**7, 10**5)


def test_synthetic_test_rows_come_from_the_same_model():
    exact = data.synthetic_regression(200, 10, density=0.3, scale_spread=10, noise=0)
    weights = np.linalg.lstsq(exact.features.toarray(), exact.labels)[0]
    np.testing.assert_allclose(exact.test_features @ weights, exact.test_labels, atol=1e-10)


TRAIN = "".join(f"{(-1) ** row} 1:{row} 3:1\n" for row in range(20))
TEST = "1 2:5\n"


@pytest.fixture
def serve_a9a(server, monkeypatch):
    """Puts a miniature in a9a's place."""

    def serve(folder=""):
        for files, name, rows, text in [(named._FILES, "a9a", 20, TRAIN), (named._TEST_FILES, "a9a.t", 1, TEST)]:
            (server.folder / name).write_text(text)
            monkeypatch.setitem(files, "a9a", named._File(server.url + folder + name, "libsvm", rows, 3))

    return serve


def test_simultaneous_downloads_leave_whole_files_that_are_used_again(serve_a9a, server, tmp_path):
    serve_a9a()
    root = tmp_path / "new" / "root"
    with ThreadPoolExecutor(4) as pool:
        loaded = list(pool.map(data.a9a, [root] * 4))
    shutil.rmtree(server.folder)
    for each in [*loaded, data.a9a(root)]:
        assert each.features.toarray()[:, 0].tolist() == list(range(20))
        assert each.test_features.toarray().tolist() == [[0, 5, 0]]
    assert sorted(path.name for path in root.iterdir()) == ["a9a", "a9a.t"]
    assert sorted(server.asked) == ["/a9a", "/a9a.t"]  # one has fetched for all


def test_a_busy_server_is_asked_again_and_a_missing_file_is_not(serve_a9a, server, tmp_path, capsys):
    serve_a9a("busy/")
    assert len(data.a9a(tmp_path / "root").labels) == 20 and server.asked.count("/busy/a9a") == 3
    assert f"downloading {server.url}busy/a9a" in capsys.readouterr().err
    serve_a9a("absent/")
    with pytest.raises(InputError):
        data.a9a(tmp_path / "other")
    assert server.asked.count("/absent/a9a") == 1


@pytest.mark.parametrize(
    ("folder", "cause"),
    [("absent/", "not found"), ("short/", "cut short"), ("silent/", "timed out"), ("portal/", "another file")],
)
def test_a_failed_download_leaves_nothing_and_says_what_to_put_where(
    serve_a9a, server, tmp_path, monkeypatch, folder, cause
):
    serve_a9a(folder)
    (server.folder / "portal").mkdir()
    (server.folder / "portal" / "a9a").write_text("<html>Please sign in</html>")
    if cause == "timed out":
        monkeypatch.setattr(download, "TIMEOUT", 0.05)
    root = tmp_path / "root"
    with pytest.raises(InputError, match=cause) as refusal:
        data.a9a(root)
    assert f"Save {server.url}{folder}a9a as {root / 'a9a'}" in str(refusal.value)
    assert not list(root.iterdir())


def test_a_packed_file_is_found_shuffled_and_checked(serve_a9a, write, tmp_path, monkeypatch):
    serve_a9a()
    monkeypatch.setenv("TORCHDEC_DATA", str(tmp_path))
    write(bz2.compress(TRAIN.encode()), "a9a.bz2")
    with pytest.warns(UserWarning, match="no test rows"):
        shuffled = data.a9a(shuffle=True, seed=1)
    order = shuffled.features.toarray()[:, 0]
    assert sorted(order) == list(range(20)) != order.tolist()
    np.testing.assert_array_equal(shuffled.labels, (-1) ** order)
    write(bz2.compress(TRAIN.encode() * 2), "a9a.bz2")
    with pytest.raises(InputError, match="has 40 rows of 3 features, not 20 of 3"):
        data.a9a()


def write_idx(folder, labels):
    images = np.random.default_rng(0).integers(256, size=(len(labels), 28, 28), dtype=np.uint8)
    for name, array in zip(_IDX_FILES, [images, np.array(labels, np.uint8)] * 2, strict=True):
        header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
        (folder / f"{name}.gz").write_bytes(gzip.compress(header + array.tobytes()))
    return images


def test_idx_files_in_the_root_are_normalised_and_told_apart(tmp_path):
    images = write_idx(tmp_path, [9, 0, 0, 3, 0, 2, 7, 2])
    fashion = data.fashion_mnist(tmp_path)
    assert fashion.features.dtype == np.float32
    np.testing.assert_allclose(fashion.test_features, (images[:, None] / 255 - 0.2860) / 0.3530, atol=1e-6)
    assert len(list(tmp_path.iterdir())) == 4
    with pytest.raises(InputError, match="are fashion_mnist, not mnist"):
        data.mnist(tmp_path)
    path = tmp_path / "t10k-images-idx3-ubyte.gz"
    path.write_bytes(gzip.decompress(path.read_bytes())[:-1])
    with pytest.raises(InputError, match="not a whole IDX file"):
        data.fashion_mnist(tmp_path)


def test_idx_files_come_from_the_first_mirror_that_has_them(server, tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.MNIST, "mirrors", [server.url + "absent/", server.url])
    with pytest.raises(InputError, match=r"Put train-images-idx3-ubyte\.gz, .*t10k-labels-idx1-ubyte\.gz from"):
        data.mnist(tmp_path)
    write_idx(server.folder, [1, 2, 3])
    assert data.mnist(tmp_path).labels.tolist() == [1, 2, 3]
    assert len(list(tmp_path.glob("MNIST/raw/*"))) == 4


def test_cifar10_is_downloaded_unpacked_and_normalised(server, tmp_path, monkeypatch):
    def md5(path):
        return hashlib.md5(Path(path).read_bytes()).hexdigest()

    cifar, root = datasets.CIFAR10, tmp_path / "root"
    pixels = np.random.default_rng(0).integers(256, size=(2, 3072), dtype=np.uint8)
    batch = tmp_path / cifar.base_folder / "batch"
    batch.parent.mkdir()
    batch.write_bytes(pickle.dumps({"data": pixels, "labels": [3, 7], "names": ["a", "b"]}))
    archive = shutil.make_archive(str(server.folder / "cifar"), "gztar", tmp_path, cifar.base_folder)
    for name, value in {
        "url": server.url + "cifar.tar.gz",
        "tgz_md5": md5(archive),
        "train_list": [["batch", md5(batch)]],
        "test_list": [["batch", md5(batch)]],
        "meta": {"filename": "batch", "key": "names", "md5": md5(batch)},
    }.items():
        monkeypatch.setattr(cifar, name, value)
    for _ in range(2):
        loaded = data.cifar10(root)
        np.testing.assert_allclose(
            loaded.features[:, 2], (pixels.reshape(2, 3, 32, 32)[:, 2] / 255 - 0.4465) / 0.2616, atol=1e-6
        )
        assert sorted(path.name for path in root.iterdir()) == sorted([cifar.base_folder, cifar.filename])
