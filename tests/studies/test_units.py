"""Newton's method gives one verdict and one fit in any unit of the labels and the features."""

from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm

from tests.studies.common import coefficients
from tests.support import configured
from torchdec.training._run import run

JOB = "data=file data.path=rows.npz algorithm=newton agents=2 l2=0 data.bias=true"


def rows(seed, noise=1.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 3)) + rng.normal(size=3)
    return rng, x, x @ rng.normal(size=3) + noise * rng.normal(size=60)


def fit(settings, x, y):
    np.savez("rows.npz", x=x, y=y)
    out = Path(f"run-{len(list(Path().glob('run-*')))}")
    return run(configured(f"{JOB} {settings}"), out, quiet=True), coefficients(out)


@pytest.mark.parametrize("standardize", [False, True])
def test_least_squares_has_the_verdict_the_r2_and_the_tests_of_the_plain_units(standardize):
    for seed in range(12):
        rng, x, y = rows(seed)
        expected = sm.OLS(y, sm.add_constant(x)).fit()
        unit, units = 10.0 ** [-8, 8, rng.uniform(-8, 8)][seed % 3], 10.0 ** rng.choice([-8, -3, 0, 4, 8], 3)
        offset = 10.0 ** rng.uniform(3, 9) if seed % 2 else 0.0
        result, table = fit(f"model=least_squares data.standardize={standardize}", x * units, (y + offset) * unit)
        assert result["status"] == "converged" and 0 < result["steps"] <= 4, seed
        # A label keeps the digits that its offset leaves it.
        error = 1e-9 + 1e-14 * offset
        assert result["train_r2"] == pytest.approx(expected.rsquared, abs=error)
        assert result["loss_unit"] == pytest.approx(y.var() * unit**2 / 2, rel=error)
        np.testing.assert_allclose(table["z"][1:], expected.tvalues[1:], atol=10 * error)


def test_tol_bounds_the_error_of_r2_and_takes_as_many_short_steps_in_any_unit():
    _, x, y = rows(0)
    best, steps = sm.OLS(y, sm.add_constant(x)).fit().rsquared, set()
    for unit, column in [(1, 1), (1e-8, 1e8), (1e8, 1e-8), (1e4, 1)]:
        result, _ = fit("model=least_squares algorithm.lr=0.5 tol=1e-4", x * [column, 1, 1], y * unit)
        assert result["status"] == "converged" and 1e-4 / 4 < best - result["train_r2"] <= 1e-4
        steps.add(result["steps"])
    assert len(steps) == 1
    for offset in (1e6, 1e10):
        result, table = fit("model=least_squares algorithm.lr=0.5", x, y + offset)
        assert result["status"] == "converged" and result["train_r2"] == pytest.approx(best, abs=1e-14 * offset)
        assert table["std_error"].notna().all()


@pytest.mark.parametrize("labels", ["exact", "constant", "zeros"])
def test_labels_without_noise_converge_too(labels):
    for seed, unit in enumerate([1e-8, 0.1, 1e8]):
        _, x, y = rows(seed, noise=0)
        y = {"exact": y + 1e7, "constant": np.full(60, 0.7), "zeros": np.zeros(60)}[labels] * unit
        result, _ = fit("model=least_squares data.min_count=1", x, y)
        assert result["status"] == "converged" and result["steps"] <= 4
        assert result["train_r2"] == (pytest.approx(1, abs=1e-12) if labels == "exact" else None)
        assert result["loss_unit"] == pytest.approx((y.var() if labels == "exact" else y[0] ** 2) / 2 or 1, rel=1e-6)


@pytest.mark.parametrize("standardize", [False, True])
def test_collinear_and_separating_columns_are_found_in_any_unit(standardize):
    for seed in range(4):
        rng, x, y = rows(seed, noise=3)
        y = (y > np.median(y)).astype(int)
        marked = np.isin(np.arange(60), np.flatnonzero(y)[:6])
        units = 10.0 ** rng.choice([-8, 0, 8], 5)
        with pytest.warns(UserWarning, match="'feature 4' is collinear with 'feature 1', 'feature 2',"):
            result, table = fit(f"data.standardize={standardize}", np.c_[x, x[:, 0] - x[:, 1], marked] * units, y)
        assert result["reason"].startswith("'feature 5' separates")
        expected = sm.Logit(y[~marked], sm.add_constant(x[~marked])).fit(disp=False, tol=1e-12)
        np.testing.assert_allclose(table["z"], [*expected.tvalues, np.nan, np.nan], atol=1e-5)


def test_a_wide_table_keeps_the_offset_of_its_labels_under_the_default_penalty():
    x = np.random.default_rng(0).normal(size=(600, 501))
    np.savez("rows.npz", x=x, y=1e6 + x[:, 0])
    result = run(
        configured("data=table data.path=rows.npz data.holdout=0 model=least_squares"), Path("run"), quiet=True
    )
    assert result["train_r2"] > 0.999
