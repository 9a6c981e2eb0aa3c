# @package _global_
# PMGT-VR, the right-hand plots of figures 2 and 3: the total cost when a round costs tau gradient
# evaluations. Set comparison.tau for another price. Larger batches than in pmgt_comparison save rounds.
defaults:
  - override /data: a9a
  - override /topology: erdos_renyi
  - override /partition: contiguous
  - override /prox: l1

agents: 20
tol: 1.0e-6
steps: 40000
data:
  rows: 32560
prox:
  weight: 3.07125307125e-5  # 1 / rows
topology:
  weights: laplacian

comparison:
  tune: true
  seeds: 3
  tau: 250
  axes: [cost]
  curves:
    PMGT-SAGA: algorithm=pmgt_saga algorithm.acceleration=chebyshev batch_size=64
    PMGT-LSVRG: algorithm=pmgt_lsvrg algorithm.acceleration=chebyshev batch_size=64
    NIDS: algorithm=nids
    PG-EXTRA: algorithm=pg_extra
  panels:
    l2 1.628e-2, gap 0.81:
      settings: l2=1.628e-2 topology.gap=0.81 eval_every=5
      also: {PMGT-SAGA: algorithm.rounds=1 batch_size=256, PMGT-LSVRG: algorithm.rounds=1 batch_size=256}
    l2 1.628e-2, gap 0.05:
      settings: l2=1.628e-2 topology.gap=0.05 eval_every=5
      also: {PMGT-SAGA: algorithm.rounds=5 batch_size=256, PMGT-LSVRG: algorithm.rounds=5 batch_size=256}
    l2 1.628e-4, gap 0.81:
      settings: l2=1.628e-4 topology.gap=0.81
      also: {PMGT-SAGA: algorithm.rounds=1, PMGT-LSVRG: algorithm.rounds=1}
    l2 1.628e-4, gap 0.05:
      settings: l2=1.628e-4 topology.gap=0.05
      also: {PMGT-SAGA: algorithm.rounds=5, PMGT-LSVRG: algorithm.rounds=5}
