# The distributed subgradient method, with the step lr / sqrt(k).
_target_: torchdec.optim.DSM
lr: auto
