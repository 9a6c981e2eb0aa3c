# @package _global_
# PMGT-VR, figures 2 and 3: variance reduction against full gradients. l2 is 1e-5 and 1e-7 times 1,628.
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
  axes: [gradient_evaluations, rounds]
  curves:
    PMGT-SAGA: algorithm=pmgt_saga algorithm.acceleration=chebyshev
    PMGT-LSVRG: algorithm=pmgt_lsvrg algorithm.acceleration=chebyshev
    NIDS: algorithm=nids
    PG-EXTRA: algorithm=pg_extra
  panels:
    l2 1.628e-2, gap 0.81:
      settings: l2=1.628e-2 topology.gap=0.81 eval_every=5
      also: {PMGT-SAGA: algorithm.rounds=1, PMGT-LSVRG: algorithm.rounds=1}
    l2 1.628e-2, gap 0.05:
      settings: l2=1.628e-2 topology.gap=0.05 eval_every=5
      also: {PMGT-SAGA: algorithm.rounds=5, PMGT-LSVRG: algorithm.rounds=5}
    l2 1.628e-4, gap 0.81:
      settings: l2=1.628e-4 topology.gap=0.81
      also: {PMGT-SAGA: algorithm.rounds=1, PMGT-LSVRG: algorithm.rounds=1}
    l2 1.628e-4, gap 0.05:
      settings: l2=1.628e-4 topology.gap=0.05
      also: {PMGT-SAGA: algorithm.rounds=5, PMGT-LSVRG: algorithm.rounds=5}
