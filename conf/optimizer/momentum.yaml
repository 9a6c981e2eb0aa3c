_target_: torch.optim.SGD
lr: auto
momentum: 0.9
nesterov: false
weight_decay: 0.0
