_target_: torchdec.topology.torus
rows: null
weights: metropolis
