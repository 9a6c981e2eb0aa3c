# @package _global_
# Mudag, figure 1: strongly convex local losses, on a well and a poorly connected graph.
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
    l2 1e-3, gap 0.81:
      settings: l2=1e-3 topology.gap=0.81
    l2 1e-3, gap 0.05:
      settings: l2=1e-3 topology.gap=0.05
    l2 1e-4, gap 0.81:
      settings: l2=1e-4 topology.gap=0.81
    l2 1e-4, gap 0.05:
      settings: l2=1e-4 topology.gap=0.05
