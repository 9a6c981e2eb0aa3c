# 49,749 rows of 300 sparse features, 2 classes.
_target_: torchdec.data.w8a
shuffle: false  # true makes rows=n a random subset
root: ${oc.env:TORCHDEC_DATA,null}
rows: null  # use only the first n training rows
standardize: false
