# LocalSteps with the settings of Douillard and others.
_target_: torchdec.optim.LocalSteps
lr: auto
period: 30
outer_lr: 0.7
outer_momentum: 0.9
share_moments: false
bits: null
