_target_: torchdec.topology.exponential
