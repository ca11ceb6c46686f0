"""The tolerances that decide a status, each with its unit and its reason.

"Scaled" means in a problem whose variables, rows and objective have been brought to a size near 1.
docs/proofs.md says which proof rests on which.
"""

# The gap

SMALLEST_GAP = 1e-9
"""Share of the objective. A smaller gap is asked for in vain: no solver is that exact."""

ABSOLUTE_GAP = 1e-6
"""Scaled objective. Near a value of zero no relative gap closes; solvers are about this exact."""

BOUND_OVERSHOOT = 1e-5
"""Share of the objective. Solvers' tolerances of 1e-6 can put a valid bound this far past a
confirmed value. A bound that is farther past it comes from a broken proof, and is discarded."""

# Trust in a solver

VAST_VALUE = 1e8
"""Scaled variable. Past this, tolerances of 1e-6 are below rounding, and solvers call optimal
what is unbounded. No bound is taken from a solve that ends there."""

# Reading the model

FIXED_OUTSIDE = 1e-6
"""Share of a variable's size. A value that an earlier solve left may be this far outside the
variable's bounds or from a whole number. A variable that is fixed farther out is refused."""
