# @package _global_
# PMGT-VR, the right-hand plots of figures 2 and 3: the total cost when a round costs tau gradient
# evaluations. Set comparison.tau for another price.
defaults:
  - override /data: a9a
  - override /topology: erdos_renyi
  - override /partition: contiguous
  - override /prox: l1

l2: 1.628e-2
agents: 20
tol: 1.0e-6
steps: 30000
data:
  rows: 32560
prox:
  weight: 3.07125307125e-5  # 1 / rows
topology:
  weights: laplacian

comparison:
  tau: 250
  axes: [gradient_evaluations, rounds, cost]
  curves:
    PMGT-SAGA: algorithm=pmgt_saga batch_size=64
    PMGT-LSVRG: algorithm=pmgt_lsvrg batch_size=64
    NIDS: algorithm=nids
    PG-EXTRA: algorithm=pg_extra
  panels:
    gap 0.81:
      settings: topology.gap=0.81
    gap 0.05:
      settings: topology.gap=0.05
