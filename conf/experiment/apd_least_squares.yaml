# @package _global_
# APD, figure 3: least squares on a directed graph.
# The paper sums the squared error over an agent's 20 rows, so l2 is its mu / 40.
defaults:
  - override /data: banknote
  - override /topology: random_directed
  - override /partition: contiguous
  - override /model: least_squares

agents: 50
tol: 2.036568e-8  # 1e-8, as half the labels' variance is 0.491022
steps: 20000
data:
  rows: 1000
  shuffle: true
topology:
  arcs: 50

comparison:
  tune: true
  seeds: 1
  panels:
    convex:
      settings: l2=0
      curves:
        APD: algorithm=apd
        Push-DIGing: algorithm=push_diging
        Subgradient-Push: algorithm=subgradient_push steps=5000
    strongly convex:
      settings: l2=0.00125
      curves:
        APD-SC: algorithm=apd_sc
        Push-DIGing: algorithm=push_diging
        Subgradient-Push: algorithm=subgradient_push steps=5000
