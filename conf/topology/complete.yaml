_target_: torchdec.topology.complete
weights: metropolis
