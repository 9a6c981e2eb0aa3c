# FlexATC as adapt-then-combine gradient tracking.
_target_: torchdec.optim.FlexATC
lr: auto
variant: gt
p: 1.0
periodic: false
rounds: 1
acceleration: null
message_dtype: null
bits: null
