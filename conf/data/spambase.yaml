# 4,601 rows of 57 features, 2 classes, sorted by class.
_target_: torchdec.data.spambase
shuffle: false  # true makes rows=n a random subset
root: ${oc.env:TORCHDEC_DATA,null}
rows: null  # use only the first n training rows
standardize: true
