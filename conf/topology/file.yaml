_target_: torchdec.topology.from_file
path: ???
directed: false
format: null  # edges or matrix, where a file could be either
largest_part: false  # keep only the largest connected part
weights: metropolis
