# @package _global_
# FlexATC's sweep of p on a9a, which is ill-conditioned enough for the skipped rounds to be free.
defaults:
  - override /topology: erdos_renyi
  - override /prox: l1
  - override /data: a9a

agents: 50
topology:
  gap: 0.085
  weights: laplacian
l2: 1.0e-3
tol: 1.0e-10
data:
  rows: 32550
prox:
  weight: 1.0e-3

comparison:
  tune: false
  seeds: 3
  metric: suboptimality
  curves:
    p=1: algorithm.p=1
    p=0.5: algorithm.p=0.5
    p=0.2: algorithm.p=0.2
  panels:
    NIDS:
      settings: algorithm=nids
