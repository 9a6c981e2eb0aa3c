# Accelerated Push-DIGing for convex losses.
_target_: torchdec.optim.APD
lr: auto
c: auto
w1: auto
