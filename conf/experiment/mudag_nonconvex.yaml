# @package _global_
# Mudag, figure 2: the same objectives, but 99 of the 100 local losses are not convex.
defaults:
  - override /data: a9a
  - override /topology: erdos_renyi
  - override /partition: contiguous

agents: 100
tol: 1.0e-10
steps: 2000
data:
  rows: 32500
topology:
  weights: laplacian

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
    l2 -0.01 and 1, gap 0.81:
      settings: l2=-0.01 l2_last=1 topology.gap=0.81
    l2 -0.01 and 1, gap 0.05:
      settings: l2=-0.01 l2_last=1 topology.gap=0.05
    l2 -0.1 and 10, gap 0.81:
      settings: l2=-0.1 l2_last=10 topology.gap=0.81
    l2 -0.1 and 10, gap 0.05:
      settings: l2=-0.1 l2_last=10 topology.gap=0.05
