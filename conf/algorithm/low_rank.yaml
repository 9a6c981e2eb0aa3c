# The local optimizer on the mean gradient, sent as a low-rank sketch.
_target_: torchdec.optim.LowRank
lr: auto
rank: 4
