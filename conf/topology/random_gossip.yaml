_target_: torchdec.topology.random_gossip
base: ring  # a name, or a topology config such as {_target_: torchdec.topology.erdos_renyi, p: 0.2}
weights: metropolis
