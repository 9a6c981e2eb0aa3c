# FlexATC in general. p can be auto too.
_target_: torchdec.optim.FlexATC
lr: auto
variant: ed
c: 0.5
A: null  # with B, in place of a variant: the coefficients of I, W, W^2, ...
B: null
p: 1.0
periodic: false
rounds: auto
acceleration: auto
message_dtype: null
bits: null
