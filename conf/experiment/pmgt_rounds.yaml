# @package _global_
# PMGT-VR, figure 4: PMGT-LSVRG with K rounds of FastMix, all at one step size.
defaults:
  - override /data: a9a
  - override /topology: erdos_renyi
  - override /partition: contiguous
  - override /prox: l1
  - override /algorithm: pmgt_lsvrg

algorithm:
  lr: 0.5
  acceleration: fastmix
agents: 20
tol: 1.0e-6
steps: 25000
data:
  rows: 32560
prox:
  weight: 3.07125307125e-5  # 1 / rows
topology:
  weights: laplacian
  gap: 0.05

comparison:
  tune: false
  seeds: 3
  axes: [gradient_evaluations, rounds]
  curves:
    K=1: algorithm.rounds=1
    K=3: algorithm.rounds=3
    K=9: algorithm.rounds=9
  panels:
    l2 1.628e-2:
      settings: l2=1.628e-2 steps=2000
    l2 1.628e-3:
      settings: l2=1.628e-3 steps=5000
    l2 1.628e-4:
      settings: l2=1.628e-4
