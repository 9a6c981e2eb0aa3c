_target_: torchdec.models.mlp
hidden: [64]
dropout: 0.0
