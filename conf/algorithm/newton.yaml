# Newton's method on exact sums of gradients and Hessians, for linear models of up to some hundred features.
_target_: torchdec.optim.internal.Newton
lr: 1.0  # the share of a full step that is tried first
