# A local step, then an average with the neighbours.
_target_: torchdec.optim.Gossip
lr: auto
p: 1.0
periodic: false
overlap: false
rounds: auto
acceleration: auto
message_dtype: null
bits: null
