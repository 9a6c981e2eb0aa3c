"""`torchdec-predict`: from a file of rows to a CSV file of predictions."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.text import as_text, respelled, to_number
from torchdec.prediction._predictor import Predictor


def predict_file(run: Path, file: Path, out: Path, sheet: str | None, decimal: str | None) -> Iterator[str]:
    """Yields the lines to show. `sheet` and `decimal` replace those of the training file."""
    if out.exists() and file.expanduser().exists() and os.path.samefile(file.expanduser(), out):
        raise InputError(f"--out {out} would overwrite the rows to predict from")
    predictor = Predictor(run)
    rows = predictor.read(file, sheet=sheet, decimal=decimal, option="--decimal")
    predictions, probabilities = predictor.outcome(rows)
    names = [as_text(label) for label in predictor.classes or ()]
    texts = [as_text(prediction) for prediction in predictions.tolist()]
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        # Without a byte-order mark, a spreadsheet misreads accents.
        with out.open("w", newline="", encoding="utf-8" if "".join(names).isascii() else "utf-8-sig") as stream:
            writer = csv.writer(stream, lineterminator="\n")
            writer.writerow(["prediction", *(f"probability_{name}" for name in names)])
            inert = {name: _inert(name) for name in names}
            others = probabilities.tolist() if probabilities is not None else [[]] * len(texts)
            writer.writerows([inert.get(text, text), *row] for text, row in zip(texts, others, strict=True))
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror or error}") from None
    yield f"wrote {len(texts):,} predictions to {out}"
    if rows.labels is not None and (is_known := rows.labels != "").any() and names:
        stems = {_stem(name): name for name in names}
        labels = [label if label in inert else stems.get(_stem(label)) for label in rows.labels[is_known].tolist()]
        right = np.array(labels, dtype=object) == np.array(texts, dtype=object)[is_known]
        unknown = f", {labels.count(None):,} of them with one that training has not seen" * (None in labels)
        yield f"accuracy {right.mean():.4f} on the {is_known.sum():,} rows with a label{unknown}"


def _inert(label: str) -> str:
    """With an apostrophe before a label that a spreadsheet would run as a formula."""
    return f"'{label}" if re.match(r"\s*[=+\-@]", label) and to_number(label) is None else label


def _stem(label: str) -> str:
    return respelled(label).rstrip(".").casefold()
