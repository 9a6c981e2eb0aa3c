# @package _global_
# APD, figure 3: least squares on a directed graph. The paper sums the squared error over an agent's 20 rows, so its
# step sizes appear here times 40, and its mu divided by 40.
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
        APD: algorithm=apd algorithm.lr=0.0008 algorithm.w1=0.01
        Push-DIGing: algorithm=push_diging algorithm.lr=0.0016
        Subgradient-Push: algorithm=subgradient_push algorithm.lr=0.002 steps=5000
    strongly convex:
      settings: l2=0.00125
      curves:
        APD-SC: algorithm=apd_sc algorithm.lr=0.001 algorithm.alpha=5 algorithm.mu=0.00125
        Push-DIGing: algorithm=push_diging algorithm.lr=0.002
        Subgradient-Push: algorithm=subgradient_push algorithm.lr=0.004 steps=5000
