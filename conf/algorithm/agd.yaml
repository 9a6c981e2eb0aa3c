# Nesterov's method on the exact mean gradient: a centralised baseline.
_target_: torchdec.optim.AGD
lr: auto
mu: auto
