_target_: torchdec.schedules.constant
warmup: 0
