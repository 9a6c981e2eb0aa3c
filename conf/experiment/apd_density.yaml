# @package _global_
# APD, figure 5: least squares as the graph gets denser. The paper sums the squared error over an agent's 20 rows, so its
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
        APD, 50 arcs: algorithm=apd algorithm.lr=0.0008 algorithm.w1=0.01 topology.arcs=50
        Push-DIGing, 50 arcs: algorithm=push_diging algorithm.lr=0.0016 topology.arcs=50
        APD, 100 arcs: algorithm=apd algorithm.lr=0.002 algorithm.w1=0.01 topology.arcs=100
        Push-DIGing, 100 arcs: algorithm=push_diging algorithm.lr=0.004 topology.arcs=100
        APD, 150 arcs: algorithm=apd algorithm.lr=0.006 algorithm.w1=0.01 topology.arcs=150
        Push-DIGing, 150 arcs: algorithm=push_diging algorithm.lr=0.012 topology.arcs=150
    strongly convex:
      settings: l2=0.00125
      curves:
        APD-SC, 50 arcs: algorithm=apd_sc algorithm.lr=0.001 algorithm.alpha=5 algorithm.mu=0.00125 topology.arcs=50
        Push-DIGing, 50 arcs: algorithm=push_diging algorithm.lr=0.002 topology.arcs=50
        APD-SC, 100 arcs: algorithm=apd_sc algorithm.lr=0.002 algorithm.alpha=5 algorithm.mu=0.00125 topology.arcs=100
        Push-DIGing, 100 arcs: algorithm=push_diging algorithm.lr=0.004 topology.arcs=100
        APD-SC, 150 arcs: algorithm=apd_sc algorithm.lr=0.004 algorithm.alpha=5 algorithm.mu=0.00125 topology.arcs=150
        Push-DIGing, 150 arcs: algorithm=push_diging algorithm.lr=0.008 topology.arcs=150
