# @package _global_
# PMGT-VR, remark 2: the directed exponential graph, on which an agent sends to log2(agents) others, against a ring.
defaults:
  - override /data: a9a
  - override /partition: contiguous
  - override /prox: l1

agents: 20
l2: 1.628e-2
tol: 1.0e-6
steps: 10000
batch_size: 32
eval_every: 5
data:
  rows: 32560
prox:
  weight: 3.07125307125e-5  # 1 / rows

comparison:
  tune: true
  seeds: 3
  axes: [gradient_evaluations, rounds]
  curves:
    exponential, K=1: topology=exponential algorithm.rounds=1
    exponential, K=3: topology=exponential algorithm.rounds=3
    ring, K=3: topology=ring algorithm.rounds=3
    ring, K=9: topology=ring algorithm.rounds=9
  panels:
    PMGT-SAGA:
      settings: algorithm=pmgt_saga
