"""Estimators. Arrays in and arrays out: no files, devices, threads or printing."""
