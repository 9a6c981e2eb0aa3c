# FlexATC as ProxSkip.
_target_: torchdec.optim.FlexATC
lr: auto
variant: ed
c: 0.5
p: auto
periodic: false
rounds: 1
acceleration: null
message_dtype: null
bits: null
