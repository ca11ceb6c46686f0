"""From a family of Pyomo rows to one indexed formula: by its rule, or else by its rows' pattern.

Pyomo's own templates stop at an `if`, a filter, a dict or a list, which most rules have.
"""
