# PG-EXTRA, which is EXTRA without a prox.
_target_: torchdec.optim.PGExtra
lr: auto
