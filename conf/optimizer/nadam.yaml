_target_: torch.optim.NAdam
lr: auto
betas: [0.9, 0.999]
weight_decay: 0.0
