_target_: torchdec.prox.NonNegative
