# Your own CSV, TSV, LIBSVM or .npz file. What is null is read from the file.
_target_: torchdec.data.from_file
path: ???
label: null  # a column's name, or its number from 0; by default the last
test_path: null
format: null  # csv, tsv, libsvm or npz
ignore: null  # columns that are not features, such as [id]
header: null
delimiter: null  # comma, semicolon, tab, space or bar
decimal: null  # point or comma
encoding: null
zero_based: null  # whether LIBSVM indices start at 0
text_labels: false  # true takes every label as a class name
root: ${oc.env:TORCHDEC_DATA,null}
rows: null  # use only the first n training rows
standardize: false
