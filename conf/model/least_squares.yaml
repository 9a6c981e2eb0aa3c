_target_: torchdec.models.least_squares
bias: false
