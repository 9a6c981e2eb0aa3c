"""`torchdec-predict`: from a file of rows to a CSV file of predictions."""

from __future__ import annotations

import csv
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from torchdec._utils.text import as_csv, as_text, stem
from torchdec._utils.writing import check_replaceable, write_atomically
from torchdec.prediction._building import Builder
from torchdec.prediction._predictor import Predictor

_MOST_HEADER_BYTES = 2**17  # csv's limit on a cell


def predict_file(
    run: Path, file: Path, out: Path, keep: Sequence[str], sheet: str | None, decimal: str | None, model: Builder | None
) -> Iterator[str]:
    """Yields the lines to show. `sheet` and `decimal` replace those of the training file."""
    predictor = Predictor(run, model)
    check_replaceable(out, _holds_predictions, [file, *predictor.trained_on])
    rows = predictor.read(file, keep, sheet=sheet, decimal=decimal, option="--decimal")
    predictions, probabilities = predictor.outcome(rows)
    names = [as_text(label) for label in predictor.classes or ()]
    texts = [as_text(prediction) for prediction in predictions.tolist()]
    header = [*rows.kept, "prediction", *(f"probability_{name}" for name in names)]
    columns = [*(words.map(str, object).tolist() for words in rows.kept.values()), texts]
    columns += [] if probabilities is None else probabilities.T.tolist()
    write_atomically(out, as_csv(header, columns))
    yield f"wrote {len(texts):,} predictions to {out}"
    if rows.labels is not None and (is_known := rows.labels != "").any() and names:
        stems = {stem(name): name for name in names} | {name: name for name in names}
        labels = [stems.get(label) or stems.get(stem(label)) for label in rows.labels[is_known].tolist()]
        right = np.array(labels, dtype=object) == np.array(texts, dtype=object)[is_known]
        unknown = f", {labels.count(None):,} of them with one that training has not seen" * (None in labels)
        yield f"accuracy {right.mean():.4f} on the {is_known.sum():,} rows with a label{unknown}"


def _holds_predictions(path: Path) -> bool:
    """Whether its last columns are those that `predict_file` writes."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        header = next(csv.reader([file.readline(_MOST_HEADER_BYTES).replace("\0", "")]), [])
    others = itertools.dropwhile(lambda name: name.startswith("probability_"), reversed(header))
    return next(others, None) == "prediction"
