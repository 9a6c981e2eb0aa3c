_target_: torchdec.prox.Box
lower: -1.0
upper: 1.0
