"""The data sets that have a name: bundled, downloaded or synthetic."""
