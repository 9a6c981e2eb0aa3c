_target_: torchdec.prox.SquaredL2
weight: 1.0e-3
