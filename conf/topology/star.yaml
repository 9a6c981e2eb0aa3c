_target_: torchdec.topology.star
weights: metropolis
