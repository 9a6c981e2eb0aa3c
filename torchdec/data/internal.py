"""What the packages above use beyond the public names. None of it is promised to users."""

from torchdec.data._batches import AdaptiveBatches
from torchdec.data._data import Details, Gather, Opened, TableData
from torchdec.data._file import opened
from torchdec.data._recipe import Column, Recipe, checked_recipe, features_of, format_of, used
from torchdec.data.datasets.images import IMAGE_SHAPES, scaled_pixels
from torchdec.data.readers.labels import outcomes
from torchdec.data.readers.options import DECIMALS, READER_VERSION
from torchdec.data.readers.sheet import Style
from torchdec.data.tables.common_columns import compare_names
from torchdec.data.tables.identifiers import is_scattered
from torchdec.data.tables.label_codes import Reading, check_readings, reading_of
from torchdec.data.tables.new_rows import NewRows, new_rows
from torchdec.data.tables.rare_rows import check_design, check_outcomes, check_rows
from torchdec.data.tables.scales import Scale, check_scales, scale_of
