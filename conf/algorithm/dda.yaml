# Dual averaging with tracking, for random links.
_target_: torchdec.optim.DDA
lr: auto
mu: auto
averaged: false
