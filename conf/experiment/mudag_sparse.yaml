# @package _global_
# Mudag, figure 3: sparse logistic regression. The rounds are plain, as FastMix diverges at K <= 3.
defaults:
  - override /data: a9a
  - override /topology: erdos_renyi
  - override /partition: contiguous
  - override /prox: l1

agents: 100
tol: 1.0e-10
steps: 3000
prox:
  weight: 1.0e-4
topology:
  weights: laplacian
  gap: 0.05

comparison:
  tune: true
  seeds: 1
  curves:
    ProxMudag K=1: algorithm=prox_mudag algorithm.rounds=1 algorithm.acceleration=null
    ProxMudag K=2: algorithm=prox_mudag algorithm.rounds=2 algorithm.acceleration=null
    ProxMudag K=3: algorithm=prox_mudag algorithm.rounds=3 algorithm.acceleration=null
    NIDS: algorithm=nids
    PG-EXTRA: algorithm=pg_extra
    P2D2: algorithm=p2d2
  panels:
    a9a, l2 1e-3:
      settings: data=a9a data.rows=32500 l2=1e-3
    a9a, l2 1e-4:
      settings: data=a9a data.rows=32500 l2=1e-4
    w8a, l2 1e-3:
      settings: data=w8a data.rows=49700 l2=1e-3
    w8a, l2 1e-4:
      settings: data=w8a data.rows=49700 l2=1e-4
