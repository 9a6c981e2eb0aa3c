# @package _global_
# APD, figure 5: least squares as the graph gets denser.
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
        APD, 50 arcs: algorithm=apd topology.arcs=50
        Push-DIGing, 50 arcs: algorithm=push_diging topology.arcs=50
        APD, 100 arcs: algorithm=apd topology.arcs=100
        Push-DIGing, 100 arcs: algorithm=push_diging topology.arcs=100
        APD, 150 arcs: algorithm=apd topology.arcs=150
        Push-DIGing, 150 arcs: algorithm=push_diging topology.arcs=150
    strongly convex:
      settings: l2=0.00125
      curves:
        APD-SC, 50 arcs: algorithm=apd_sc topology.arcs=50
        Push-DIGing, 50 arcs: algorithm=push_diging topology.arcs=50
        APD-SC, 100 arcs: algorithm=apd_sc topology.arcs=100
        Push-DIGing, 100 arcs: algorithm=push_diging topology.arcs=100
        APD-SC, 150 arcs: algorithm=apd_sc topology.arcs=150
        Push-DIGing, 150 arcs: algorithm=push_diging topology.arcs=150
