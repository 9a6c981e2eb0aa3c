"""What the packages above use beyond the public names. None of it is promised to users."""

from torchdec.data._batches import AdaptiveBatches
from torchdec.data._data import Opened, TableData
from torchdec.data._file import opened
from torchdec.data._recipe import Column, Recipe
from torchdec.data.datasets.images import IMAGE_SHAPES, scaled_pixels
from torchdec.data.readers.options import DECIMALS
from torchdec.data.readers.sheet import Style
from torchdec.data.tables.new_rows import NewRows, new_rows
