# FlexATC as exact diffusion with several rounds a step.
_target_: torchdec.optim.FlexATC
lr: auto
variant: ed
c: 0.5
p: 1.0
periodic: false
rounds: auto
acceleration: null
message_dtype: null
bits: null
