_target_: torchdec.models.torchvision_model
name: resnet18
