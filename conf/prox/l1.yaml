_target_: torchdec.prox.L1
weight: 1.0e-3
