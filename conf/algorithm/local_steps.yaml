# Steps alone, then an outer Nesterov step on the mean change, with the second moment shared.
_target_: torchdec.optim.LocalSteps
lr: auto
period: 30
outer_lr: 1.0
outer_momentum: 0.7
share_moments: true
bits: null
