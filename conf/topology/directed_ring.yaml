_target_: torchdec.topology.directed_ring
