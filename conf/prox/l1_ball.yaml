_target_: torchdec.prox.L1Ball
radius: 1.0
