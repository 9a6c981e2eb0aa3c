_target_: torchdec.topology.pairs
