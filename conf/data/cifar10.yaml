# 50,000 training and 10,000 test images of 3 x 32 x 32, 10 classes.
_target_: torchdec.data.cifar10
root: ${oc.env:TORCHDEC_DATA,null}
rows: null  # use only the first n training rows
standardize: false
