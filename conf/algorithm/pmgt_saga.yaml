# Gradient tracking on SAGA estimates.
_target_: torchdec.optim.PMGT
lr: auto
rounds: auto
acceleration: auto
estimator:
  _target_: torchdec.optim.SAGA
