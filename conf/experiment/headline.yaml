# @package _global_
# The README's figure: one panel of mudag_convex, run until the slower methods get there too.
defaults:
  - override /data: a9a
  - override /topology: erdos_renyi
  - override /partition: contiguous

agents: 100
l2: 1.0e-3
tol: 1.0e-10
steps: 6000
data:
  rows: 32500
topology:
  weights: laplacian
  gap: 0.05

comparison:
  tune: true
  seeds: 1
  curves:
    AGD: algorithm=agd
    Mudag: algorithm=mudag
    NIDS: algorithm=nids
    EXTRA: algorithm=pg_extra
    Acc-DNGD: algorithm=acc_dngd
    APM-C: algorithm=apm_c
  panels:
    a9a on 100 agents, l2 1e-3, gap 0.05: {}
