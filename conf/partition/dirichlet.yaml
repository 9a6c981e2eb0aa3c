# Each class divided in random shares.
_target_: torchdec.data.dirichlet
alpha: 0.5  # the smaller, the stronger the skew
