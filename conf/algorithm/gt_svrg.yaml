# GT-SVRG, which PMGT-VR is compared with.
_target_: torchdec.optim.GTVR
lr: auto
estimator:
  _target_: torchdec.optim.SVRG
  period: null
