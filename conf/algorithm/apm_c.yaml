# The accelerated penalty method with consensus.
_target_: torchdec.optim.APMC
lr: auto
mu: auto
rounds: auto  # at least; they grow with the steps
beta: 100.0
inner: 1.0
