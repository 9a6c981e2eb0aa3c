# Mudag with a prox.
_target_: torchdec.optim.ProxMudag
lr: auto
mu: auto
rounds: auto
acceleration: auto
