# FlexATC as gradient tracking with local steps.
_target_: torchdec.optim.FlexATC
lr: auto
variant: gt
p: auto
periodic: true
rounds: 1
acceleration: null
message_dtype: null
bits: null
