# Each process keeps the rows that it reads itself.
_target_: null
