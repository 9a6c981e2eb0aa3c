_target_: torchdec.models.torchvision_model
name: ???  # any classifier of torchvision.models, such as mobilenet_v3_small
