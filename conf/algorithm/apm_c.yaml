# The accelerated penalty method with consensus.
_target_: torchdec.optim.APMC
lr: auto
mu: auto
beta: 100.0
inner: 1.0
