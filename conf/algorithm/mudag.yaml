# Nesterov's method at the centralised pace.
_target_: torchdec.optim.Mudag
lr: auto
mu: auto
rounds: auto
acceleration: auto
