# 49,990 rows of 22 sparse features, 2 classes.
_target_: torchdec.data.ijcnn1
shuffle: false  # true makes rows=n a random subset
root: ${oc.env:TORCHDEC_DATA,null}
rows: null  # use only the first n training rows
standardize: false
