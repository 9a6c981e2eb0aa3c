_target_: torch.optim.RMSprop
lr: auto
alpha: 0.99
momentum: 0.0
weight_decay: 0.0
