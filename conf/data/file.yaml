# Your own file, with its rows as they are. What is null is read from the file.
_target_: torchdec.data.from_file
path: ???
label: null  # a column's name, or its number from 0; by default the last
test_path: null
format: null  # csv, tsv, parquet, xlsx, arff, libsvm or npz
columns: null  # the only columns to use, besides the label and the group
ignore: null  # columns that are not features, such as [id]
header: null
delimiter: null  # comma, semicolon, tab, space or bar
decimal: null  # point or comma
encoding: null
zero_based: null  # whether LIBSVM indices start at 0
text_labels: false  # true takes every label as a class name
root: ${oc.env:TORCHDEC_DATA,null}
rows: null  # use only the first n training rows
sheet: null  # of a workbook; by default the first
encode: false  # one-hot features for a text column, and 0 or 1 for true and false
categorical: null  # columns of numbers to encode so too, such as [postcode]
missing: refuse  # or fill, with the mean and a mark, or drop the rows
skip_ids: false  # leave out columns of ids and of free text
holdout: 0.0  # the share of test rows, unless there is a test file
names: null  # of the columns, for a file without a header
missing_values: null  # codes for a missing value: [999], or by column, {chol:[0]}
positive: null  # the labels that count as 1, such as [1,2,3,4]
group: null  # a column, such as a patient's id, or several, whose rows are held out together and clustered
min_count: null  # no category, class or sum that a site tells has fewer rows; 5 between sites, and else 1
confirmed: null  # columns that are right as they are, though they look like ids, codes or other units
standardize: false
bias: false  # give a linear model one, as model.bias does
pick_method: false  # take a method that is quick on the problem, unless you name one
