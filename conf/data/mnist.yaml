# 60,000 training and 10,000 test images of 1 x 28 x 28, 10 classes.
_target_: torchdec.data.mnist
root: ${oc.env:TORCHDEC_DATA,null}
rows: null  # use only the first n training rows
standardize: false
