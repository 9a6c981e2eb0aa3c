# 455 training and 114 test rows of 30 features, 2 classes. Needs no download.
_target_: torchdec.data.breast_cancer
root: ${oc.env:TORCHDEC_DATA,null}
rows: null  # use only the first n training rows
standardize: true
