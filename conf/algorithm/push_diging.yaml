# Push-DIGing, also known as ADD-OPT.
_target_: torchdec.optim.PushDIGing
lr: auto
