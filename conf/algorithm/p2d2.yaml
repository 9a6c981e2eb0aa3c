# The proximal primal-dual diffusion method.
_target_: torchdec.optim.P2D2
lr: auto
alpha: 0.5
