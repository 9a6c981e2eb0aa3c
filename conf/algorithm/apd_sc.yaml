# Accelerated Push-DIGing for strongly convex losses.
_target_: torchdec.optim.APDSC
lr: auto
mu: auto
alpha: auto
c: auto
beta: null  # the theorem's
