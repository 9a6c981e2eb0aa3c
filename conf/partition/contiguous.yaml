# Consecutive blocks of rows, in equal shares.
_target_: torchdec.data.contiguous
