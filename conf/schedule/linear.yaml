_target_: torchdec.schedules.linear
hold: 0.5  # the share of the steps before the rate starts to fall
warmup: 0
