_target_: torchdec.prox.Simplex
radius: 1.0
