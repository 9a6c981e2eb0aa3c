"""`torchdec-predict`: from a file of rows to a CSV file of predictions."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.text import as_csv, as_text, stem
from torchdec.prediction._predictor import Predictor


def predict_file(
    run: Path, file: Path, out: Path, keep: Sequence[str], sheet: str | None, decimal: str | None
) -> Iterator[str]:
    """Yields the lines to show. `sheet` and `decimal` replace those of the training file."""
    if out.exists() and file.expanduser().exists() and os.path.samefile(file.expanduser(), out):
        raise InputError(f"--out {out} would overwrite the rows to predict from")
    predictor = Predictor(run)
    rows = predictor.read(file, keep, sheet=sheet, decimal=decimal, option="--decimal")
    predictions, probabilities = predictor.outcome(rows)
    names = [as_text(label) for label in predictor.classes or ()]
    texts = [as_text(prediction) for prediction in predictions.tolist()]
    header = [*rows.kept, "prediction", *(f"probability_{name}" for name in names)]
    columns = [*(words.map(str, object).tolist() for words in rows.kept.values()), texts]
    columns += [] if probabilities is None else probabilities.T.tolist()
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_bytes(as_csv(header, columns))
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror or error}") from None
    yield f"wrote {len(texts):,} predictions to {out}"
    if rows.labels is not None and (is_known := rows.labels != "").any() and names:
        stems = {stem(name): name for name in names} | {name: name for name in names}
        labels = [stems.get(label) or stems.get(stem(label)) for label in rows.labels[is_known].tolist()]
        right = np.array(labels, dtype=object) == np.array(texts, dtype=object)[is_known]
        unknown = f", {labels.count(None):,} of them with one that training has not seen" * (None in labels)
        yield f"accuracy {right.mean():.4f} on the {is_known.sum():,} rows with a label{unknown}"
