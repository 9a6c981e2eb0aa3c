# The DDA paper's LASSO: 60 rows an agent, 50 features. Use partition=contiguous and an l1 ball of radius 11.
_target_: torchdec.data.synthetic_lasso
noise: 0.1
root: ${oc.env:TORCHDEC_DATA,null}
rows: null  # use only the first n training rows
standardize: false
