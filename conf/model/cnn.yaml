_target_: torchdec.models.cnn
channels: [16, 32]
hidden: 128
dropout: 0.0
