# @package _global_
# APD, figure 4: logistic regression on a directed graph. The paper sums the loss over an agent's 20 rows, so
# its step sizes appear here times 20, and its mu divided by 20. Tuning starts from them.
defaults:
  - override /data: banknote
  - override /topology: random_directed
  - override /partition: contiguous

agents: 50
tol: 1.0e-8
steps: 60000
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
        APD: algorithm=apd algorithm.lr=0.02 algorithm.w1=0.01
        Push-DIGing: algorithm=push_diging algorithm.lr=0.04
        Subgradient-Push: algorithm=subgradient_push algorithm.lr=0.04 steps=20000
    strongly convex:
      settings: l2=0.0025
      curves:
        APD-SC: algorithm=apd_sc algorithm.lr=0.02 algorithm.alpha=5
        Push-DIGing: algorithm=push_diging algorithm.lr=0.04
        Subgradient-Push: algorithm=subgradient_push algorithm.lr=0.08 steps=20000
