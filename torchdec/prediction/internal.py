"""What the commands use. None of it is promised to users."""

from torchdec.prediction._writing import predict_file
