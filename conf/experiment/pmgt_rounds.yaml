# @package _global_
# PMGT-VR, figure 4: PMGT-LSVRG with K rounds of FastMix.
defaults:
  - override /data: a9a
  - override /topology: erdos_renyi
  - override /partition: contiguous
  - override /prox: l1
  - override /algorithm: pmgt_lsvrg

algorithm:
  acceleration: fastmix
agents: 20
tol: 1.0e-6
steps: 40000
data:
  rows: 32560
prox:
  weight: 3.07125307125e-5  # 1 / rows
topology:
  weights: laplacian
  gap: 0.05

comparison:
  curves:
    K=1: algorithm.rounds=1
    K=3: algorithm.rounds=3
    K=9: algorithm.rounds=9
  panels:
    l2 1.628e-2:
      settings: l2=1.628e-2
    l2 1.628e-3:
      settings: l2=1.628e-3
    l2 1.628e-4:
      settings: l2=1.628e-4
