_target_: torchdec.prox.NuclearNorm
weight: 1.0e-3
