"""The trainer's models, and many agents of any module in one process."""

from torchdec.models._linear import least_squares, logistic
from torchdec.models._nets import cnn, mlp, torchvision_model

__all__ = ["cnn", "least_squares", "logistic", "mlp", "torchvision_model"]
