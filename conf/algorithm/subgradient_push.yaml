# Subgradient-Push, with the step lr / sqrt(k).
_target_: torchdec.optim.SubgradientPush
lr: auto
