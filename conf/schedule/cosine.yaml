_target_: torchdec.schedules.cosine
warmup: 0
