"""What the commands use. Only `load` is promised to users."""

from torchdec.prediction._predictor import load
from torchdec.prediction._writing import predict_file
