_target_: torchdec.topology.random_directed
arcs: null
