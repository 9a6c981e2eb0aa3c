"""Invented patients, and statsmodels' fits of them."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

WARDS = ["general", "heart", "surgery"]
LABELS = ["ill", "grade", "days"]
COLUMNS = ["coefficient", "std_error", "z", "p", "ci_low", "ci_high"]


def patients(count, seed=0, visits=1):
    """With three outcomes, which a patient's visits share in part."""
    rng, rows = np.random.default_rng(seed), count * visits
    table = pd.DataFrame({"patient": np.repeat([f"P{seed}-{k:04}" for k in range(count)], visits)})
    table["age"] = np.repeat(rng.integers(30, 90, count), visits)
    table["crp"] = rng.lognormal(3, 0.6, rows).round(1)
    table["ward"], table["smoker"] = rng.choice(WARDS, rows), rng.choice(["yes", "no"], rows)
    risk = (table["age"] - 60) / 20 + (table["crp"] - 25) / 30 + (table["ward"] == "heart") - 0.5
    risk += np.repeat(rng.normal(size=count), visits)
    table["ill"] = (risk > rng.logistic(size=rows)).astype(int)
    table["grade"] = np.array(["a", "b", "c"])[np.digitize(risk + rng.logistic(size=rows), [-1, 1])]
    return table.assign(days=(1000 + 3 * risk + rng.normal(size=rows)).round(2))


def study(label, path="all.csv"):
    """The settings of an unpenalised fit of all rows."""
    others = ",".join(name for name in LABELS if name != label)
    model = "least_squares" if label == "days" else "logistic"
    return f"data=table data.path={path} data.label={label} data.ignore=[{others}] model={model} l2=0 data.holdout=0"


def design(table):
    wards = pd.get_dummies(table[["ward"]], prefix_sep="=", drop_first=True)
    columns = {"intercept": 1, "age": table["age"], "crp": table["crp"], **wards, "smoker": table["smoker"] == "yes"}
    return pd.DataFrame(columns).astype(float)


def fitted(table, label, is_clustered=False):
    """What coefficients.csv must hold, but for the reference levels."""
    x = design(table)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(table["patient"])[0]}}
    options = clusters if is_clustered else {}
    if label == "days":
        fit = sm.OLS(table[label], x).fit(**options)
    else:
        fit = (sm.Logit if label == "ill" else sm.MNLogit)(table[label], x).fit(disp=False, tol=1e-12, **options)
    figures = [np.asarray(each).T.ravel() for each in (fit.params, fit.bse, fit.tvalues, fit.pvalues)]
    numbers = np.column_stack([*figures, np.asarray(fit.conf_int()).reshape(-1, 2)])
    return pd.DataFrame(numbers, [*x] * (len(numbers) // x.shape[1]), COLUMNS)


def coefficients(out="run"):
    return pd.read_csv(f"{out}/coefficients.csv", index_col="term")


def assert_as_statsmodels(table, label, is_clustered=False, out="run"):
    ours, theirs = coefficients(out), fitted(table, label, is_clustered)
    assert (ours.loc[["ward=general"], "coefficient"] == 0).all() and ours.loc[["ward=general"], "p"].isna().all()
    # The fit ends 1e-20 of its first loss above the minimum: with a curvature of 0.01, that is 1e-9 from it.
    pd.testing.assert_frame_equal(ours.drop("ward=general")[COLUMNS], theirs, rtol=1e-7, atol=1e-8, check_names=False)
