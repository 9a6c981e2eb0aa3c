_target_: torchdec.topology.erdos_renyi
p: null
gap: null
weights: metropolis
