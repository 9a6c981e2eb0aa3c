"""What the packages above use beyond the public names. None of it is promised to users."""

from torchdec.data._file import Opened, TableData, opened
from torchdec.data._images import IMAGE_SHAPES, scaled_pixels
from torchdec.data._new_rows import NewRows, new_rows
