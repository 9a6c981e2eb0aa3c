_target_: torchdec.prox.L2Ball
radius: 1.0
