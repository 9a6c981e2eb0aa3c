# Gradient tracking on loopless SVRG estimates.
_target_: torchdec.optim.PMGT
lr: auto
rounds: auto
acceleration: auto
estimator:
  _target_: torchdec.optim.LSVRG
  p: null
