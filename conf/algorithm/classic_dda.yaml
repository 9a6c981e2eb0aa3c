# Dual averaging without tracking, with the step lr / sqrt(k).
_target_: torchdec.optim.ClassicDDA
lr: auto
