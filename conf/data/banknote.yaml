# 1,372 rows of 4 features, 2 classes, sorted by class.
_target_: torchdec.data.banknote
shuffle: false  # true makes rows=n a random subset
root: ${oc.env:TORCHDEC_DATA,null}
rows: null  # use only the first n training rows
standardize: false
