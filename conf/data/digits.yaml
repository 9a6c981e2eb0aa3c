# 1,438 training and 359 test images of 1 x 8 x 8, 10 classes. Needs no download.
_target_: torchdec.data.digits
root: ${oc.env:TORCHDEC_DATA,null}
rows: null  # use only the first n training rows
standardize: false
