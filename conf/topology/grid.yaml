_target_: torchdec.topology.grid
rows: null
weights: metropolis
