"""The estimators, a folder each: arrays in and out, with no files, threads or printing."""
