# 32,561 training and 16,281 test rows of 123 sparse features, 2 classes.
_target_: torchdec.data.a9a
shuffle: false  # true makes rows=n a random subset
root: ${oc.env:TORCHDEC_DATA,null}
rows: null  # use only the first n training rows
standardize: false
