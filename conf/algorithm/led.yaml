# FlexATC as local exact diffusion.
_target_: torchdec.optim.FlexATC
lr: auto
variant: ed
c: 1.0
p: auto
periodic: true
rounds: 1
acceleration: null
message_dtype: null
bits: null
