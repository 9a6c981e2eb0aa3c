# FlexATC as NIDS, also known as exact diffusion and D2.
_target_: torchdec.optim.FlexATC
lr: auto
variant: ed
c: 0.5
p: 1.0
periodic: false
rounds: 1
acceleration: null
message_dtype: null
bits: null
