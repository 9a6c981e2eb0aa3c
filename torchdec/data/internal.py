"""What the packages above use beyond the public names. None of it is promised to users."""

from torchdec.data._batches import AdaptiveBatches
from torchdec.data._data import Details, Opened, TableData
from torchdec.data._file import opened, opened_by_legacy_rules
from torchdec.data._recipe import Column, Recipe, features_of, format_of, used
from torchdec.data.datasets.images import IMAGE_SHAPES, scaled_pixels
from torchdec.data.readers.labels import outcomes
from torchdec.data.readers.options import DECIMALS
from torchdec.data.readers.sheet import Style
from torchdec.data.tables.identifiers import is_scattered
from torchdec.data.tables.new_rows import NewRows, new_rows
