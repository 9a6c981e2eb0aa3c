_target_: torchdec.models.logistic
bias: false
