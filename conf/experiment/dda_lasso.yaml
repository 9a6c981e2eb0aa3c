# @package _global_
# DDA, figure 1: LASSO on random links. PG-EXTRA and P2D2 are forced onto them, as in the paper.
# Tuning starts from the paper's step sizes.
defaults:
  - override /data: synthetic_lasso
  - override /model: least_squares
  - override /prox: l1_ball
  - override /partition: contiguous

agents: 30
l2: 0.0
force: true
tol: 1.0e-12
steps: 30000
prox:
  radius: 11.0

comparison:
  tune: true
  seeds: 3
  metric: suboptimality
  axes: [step]
  curves:
    DDA: algorithm=dda algorithm.lr=0.1
    PG-EXTRA: algorithm=pg_extra algorithm.lr=0.1 steps=2500
    P2D2: algorithm=p2d2 algorithm.lr=0.1 steps=2500
    C-DDA: algorithm=classic_dda algorithm.lr=1 steps=2500
  panels:
    Bernoulli, p 0.05:
      settings: topology=bernoulli topology.weights=laplacian topology.p=0.05 "topology.base={_target_:torchdec.topology.erdos_renyi,p:0.2}"
    Bernoulli, p 0.1:
      settings: topology=bernoulli topology.weights=laplacian topology.p=0.1 "topology.base={_target_:torchdec.topology.erdos_renyi,p:0.2}"
    fixed network:
      settings: topology=bernoulli topology.weights=laplacian topology.p=1.0 "topology.base={_target_:torchdec.topology.erdos_renyi,p:0.2}"
    gossip on a cycle:
      settings: topology=random_gossip topology.base=ring
      curves:
        DDA: algorithm=dda algorithm.lr=0.1
        PG-EXTRA: algorithm=pg_extra algorithm.lr=1e-4 steps=2500
        P2D2: algorithm=p2d2 algorithm.lr=1e-4 steps=2500
        C-DDA: algorithm=classic_dda algorithm.lr=1 steps=2500
    gossip on a grid:
      settings: topology=random_gossip topology.base=grid
      curves:
        DDA: algorithm=dda algorithm.lr=0.1
        PG-EXTRA: algorithm=pg_extra algorithm.lr=1e-4 steps=2500
        P2D2: algorithm=p2d2 algorithm.lr=1e-4 steps=2500
        C-DDA: algorithm=classic_dda algorithm.lr=1 steps=2500
    gossip on a complete graph:
      settings: topology=random_gossip topology.base=complete
      curves:
        DDA: algorithm=dda algorithm.lr=0.1
        PG-EXTRA: algorithm=pg_extra algorithm.lr=1e-4 steps=2500
        P2D2: algorithm=p2d2 algorithm.lr=1e-4 steps=2500
        C-DDA: algorithm=classic_dda algorithm.lr=1 steps=2500
