"""From a table's raw columns to features and labels, for training and for prediction."""
