# Rows sorted by label, cut into shards and dealt at random.
_target_: torchdec.data.shards
per_agent: 2
