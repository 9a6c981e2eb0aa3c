# GT-SAGA, which PMGT-VR is compared with.
_target_: torchdec.optim.GTVR
lr: auto
estimator:
  _target_: torchdec.optim.SAGA
