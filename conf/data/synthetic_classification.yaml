# Gaussian rows labelled by a random logistic model.
_target_: torchdec.data.synthetic_classification
samples: 2000
test_samples: 500
features: 20
classes: 2
density: 1.0  # below 1 the features are sparse
scale_spread: 1.0  # how many times larger the first column is than the last
root: ${oc.env:TORCHDEC_DATA,null}
rows: null  # use only the first n training rows
standardize: false
