# The local optimizer on the exact mean gradient: a centralised baseline.
_target_: torchdec.optim.AllReduce
lr: auto
