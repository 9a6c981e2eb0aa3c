# @package _global_
# FlexATC, figure 1: skipping communication, in the paper's setting and in a worse conditioned one.
# The step is about 1 / L for the largest local L.
defaults:
  - override /topology: erdos_renyi
  - override /prox: l1
  - override /data: ijcnn1

agents: 50
topology:
  p: 0.1
l2: 0.01
tol: 1.0e-14
steps: 2000
data:
  rows: 49950
prox:
  weight: 0.01

comparison:
  tune: false
  seeds: 3
  metric: suboptimality
  curves:
    p=1: algorithm.p=1
    p=0.5: algorithm.p=0.5
    p=0.2: algorithm.p=0.2
  panels:
    NIDS:
      settings: algorithm=nids algorithm.lr=14
    MG-ED:
      settings: algorithm=mg_ed algorithm.rounds=5 algorithm.lr=14
    ATC-GT:
      settings: algorithm=atc_gt algorithm.lr=14
    MG-SONATA:
      settings: algorithm=mg_sonata algorithm.rounds=5 algorithm.lr=14
    MG-ED, l2 1e-4:
      settings: algorithm=mg_ed algorithm.rounds=5 algorithm.lr=16 l2=1e-4
