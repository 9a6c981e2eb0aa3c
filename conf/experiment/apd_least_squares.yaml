# @package _global_
# APD, figure 3: least squares on a directed graph. The paper tunes its steps to the edge of
# stability on its own graph, and Push-DIGing diverges at them on another, so these are automatic. l2 is its mu / 40,
# as it sums the squared error over an agent's 20 rows.
defaults:
  - override /data: banknote
  - override /topology: random_directed
  - override /partition: contiguous
  - override /model: least_squares

agents: 50
tol: 1.0e-8
steps: 20000
data:
  rows: 1000
  shuffle: true
topology:
  arcs: 50

comparison:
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
