_target_: torchdec.prox.ElasticNet
l1: 1.0e-3
l2: 1.0e-3
