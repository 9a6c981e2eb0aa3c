_target_: torchdec.topology.ring
weights: metropolis
