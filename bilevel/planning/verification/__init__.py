"""Checking an OPF's solution against its derived KKT conditions."""
