# Rows dealt at random, in equal shares.
_target_: torchdec.data.iid
