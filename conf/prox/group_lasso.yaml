_target_: torchdec.prox.GroupLasso
weight: 1.0e-3
dim: 1  # a group is `size` input features
size: 1
