# A local step along the tracked mean gradient.
_target_: torchdec.optim.GradientTracking
lr: auto
rounds: auto
acceleration: auto
message_dtype: null
bits: null
