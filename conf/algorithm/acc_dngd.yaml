# Accelerated distributed Nesterov gradient descent.
_target_: torchdec.optim.AccDNGD
lr: auto
mu: auto
