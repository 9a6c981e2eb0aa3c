# @package _global_
# DDA, figure 2: sparse logistic regression on random links. The features are standardized.
# Tuning starts from the paper's step sizes.
defaults:
  - override /data: spambase
  - override /prox: l1
  - override /partition: contiguous

agents: 30
l2: 0.0
force: true
tol: 1.0e-10
steps: 5000
data:
  rows: 3000
  shuffle: true
prox:
  weight: 1.0e-3

comparison:
  tune: true
  seeds: 3
  axes: [step]
  curves:
    DDA: algorithm=dda algorithm.lr=0.2
    PG-EXTRA: algorithm=pg_extra algorithm.lr=0.2
    P2D2: algorithm=p2d2 algorithm.lr=0.2
    C-DDA: algorithm=classic_dda algorithm.lr=1
    DSM: algorithm=dsm algorithm.lr=1
  panels:
    Bernoulli, p 0.1:
      settings: topology=bernoulli topology.weights=laplacian topology.p=0.1 "topology.base={_target_:torchdec.topology.erdos_renyi,p:0.4}"
    Bernoulli, p 0.2:
      settings: topology=bernoulli topology.weights=laplacian topology.p=0.2 "topology.base={_target_:torchdec.topology.erdos_renyi,p:0.4}"
    fixed network:
      settings: topology=bernoulli topology.weights=laplacian topology.p=1.0 "topology.base={_target_:torchdec.topology.erdos_renyi,p:0.4}"
    gossip on a cycle:
      settings: topology=random_gossip topology.base=ring steps=2000
      curves:
        DDA: algorithm=dda algorithm.lr=0.05
        PG-EXTRA: algorithm=pg_extra algorithm.lr=1e-4
        P2D2: algorithm=p2d2 algorithm.lr=1e-4
        C-DDA: algorithm=classic_dda algorithm.lr=1
        DSM: algorithm=dsm algorithm.lr=1
    gossip on a grid:
      settings: topology=random_gossip topology.base=grid steps=2000
      curves:
        DDA: algorithm=dda algorithm.lr=0.05
        PG-EXTRA: algorithm=pg_extra algorithm.lr=1e-4
        P2D2: algorithm=p2d2 algorithm.lr=1e-4
        C-DDA: algorithm=classic_dda algorithm.lr=1
        DSM: algorithm=dsm algorithm.lr=1
    gossip on a complete graph:
      settings: topology=random_gossip topology.base=complete steps=2000
      curves:
        DDA: algorithm=dda algorithm.lr=0.05
        PG-EXTRA: algorithm=pg_extra algorithm.lr=1e-4
        P2D2: algorithm=p2d2 algorithm.lr=1e-4
        C-DDA: algorithm=classic_dda algorithm.lr=1
        DSM: algorithm=dsm algorithm.lr=1
