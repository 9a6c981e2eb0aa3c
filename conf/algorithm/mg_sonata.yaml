# FlexATC as SONATA with several rounds a step.
_target_: torchdec.optim.FlexATC
lr: auto
variant: gt
p: 1.0
periodic: false
rounds: auto
acceleration: null
message_dtype: null
bits: null
