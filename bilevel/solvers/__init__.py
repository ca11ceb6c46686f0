"""SCIP, HiGHS and Gurobi behind one interface; the clock; local and Dask workers."""
