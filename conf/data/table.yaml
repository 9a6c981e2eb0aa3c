# @package _global_
# Your own raw table: data=file with what that needs.
defaults:
  - file@data

data:
  encode: true
  missing: fill
  skip_ids: true
  holdout: 0.2
  standardize: true
  bias: true
  pick_method: true
l2: 1.0e-3  # one-hot columns add up to the bias, so without it there would be no single optimum
