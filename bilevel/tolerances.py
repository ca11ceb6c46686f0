"""The tolerances that decide a status, each with its unit and its reason.

"Scaled" means in a problem whose variables, rows and objective have been brought to a size near 1.
docs/proofs.md says which proof rests on which.
"""

# The gap

SMALLEST_GAP = 1e-9
"""Share of the objective. A smaller gap is asked for in vain: no solver is that exact."""

ABSOLUTE_GAP = 1e-6
"""Scaled objective. Near a value of zero no relative gap closes; solvers are about this exact."""

FAINT_TERM = 1e-6
"""Scaled objective. A solver may overlook a term that is worth less, so bounds then give up
ABSOLUTE_GAP. Above it, the absolute gap is at most 1e-5 of the least term."""

BOUND_OVERSHOOT = 1e-5
"""Share of the objective. Solvers' tolerances of 1e-6 can put a valid bound this far past a
confirmed value. A bound that is farther past it comes from a broken proof, and is discarded."""

# Trust in a solver

VAST_VALUE = 1e8
"""Scaled variable in a product or function. Past this, solvers call optimal what is unbounded.
No bound is taken from a solve that ends there."""

VAST_IN_OBJECTIVE = 1e10
"""Scaled variable. The same for any in the objective: here rounding passes a tolerance of 1e-6."""

NEGLIGIBLE = 1e-9
"""Scaled coefficient. Solvers take it for zero. No bound is taken from a solve in which such a
term can still reach FOLLOWER_GAP."""

RESIDUE = 1e-10
"""Scaled term. One that never reaches this is what rounding left of a zero, and is dropped."""

LARGEST_COEFFICIENT = 1e15
"""Scaled coefficient. HiGHS refuses more, and from 1e20 SCIP and Gurobi read it as infinite."""

LARGEST_SAFE_M = 1e5
"""Scaled M. Above it, an integrality tolerance of 1e-6 lets both members of a pair be positive."""

# Bounds and cuts

INTERVAL_MARGIN = 1e-9
"""Share of a row's terms. A propagated bound is moved out by it, well past any rounding."""

LP_MARGIN = 1e-6
"""Scaled, and share. A bound from a linear program is moved out by it: ten times the tolerance."""

POSITIVE = 1e-5
"""Scaled slack or multiplier. Only a least value above it settles a pair: ten times LP_MARGIN."""

SIGN_MARGIN = 1e-9
"""Scaled variable, and share of a row's terms. A slope has a sign only if it keeps it this far."""

IDENTITY = 1e-11
"""Share of the largest coefficient. What is left of a product that an identity removes."""

# Confirming an answer

FEASIBLE = 1e-8
"""Scaled row. The most by which a candidate may break one: a hundredth of a solver's tolerance."""

TERM_SHARE = 1e-3
"""Share of a row's terms that is added to its scale of 1, since large terms round coarsely."""

LEADER_FEASIBLE = 1e-6
"""Scaled row. As FEASIBLE, for the leader's rows once the followers have moved to their optima."""

STATIONARY = 1e-10
"""Backward error: a share of a slope's terms, and a move of the scaled variables. A slope counts
as zero if this explains it. Newton's method reaches about 1e-15."""

MULTIPLIER_NOISE = 1e-12
"""Share of a follower's largest multiplier. Solving for that one leaves this much in the others."""

NEAR_POLE = 1e-6
"""Scaled argument of a root, logarithm or quotient. Nearer zero, no move may explain a slope."""

FOLLOWER_GAP = 1e-6
"""Scaled objective, and share of its terms. A direct solve agrees if it is this near, as solvers
go. Agreement alone confirms nothing."""

ROUNDING = 1e-14
"""Share of the terms of a sum. Two answers whose objectives are nearer than this are tied."""

TIE_DISTANCE = 1e-7
"""Scaled decision. Two answers are also tied if a move of the leader by this much would tie them:
leaders' optima lie on ties, which floating point cannot hit."""

TIE_EFFECT = 1e-5
"""Scaled objective or row of the leader. A tie matters if it does more: ten times a tolerance."""

RIVAL_DISTANCE = 1e-2
"""Scaled variable. A non-convex follower's other optima are sought from this far out, where a
well has risen past a solver's tolerance. Nearer ones are reached by descent from there."""

RIVAL_MARGIN = 1e-5
"""Scaled objective. A point this near the optimum is a rival: ten times a solver's tolerance."""

# Integer followers

STRICT = 1e-6
"""Scaled row. An answer is closed to a follower once it misses a row by this, since no solver takes
a strict inequality. It is a hundred times FEASIBLE, so a direct solve sees the miss."""

EDGE_CLEARANCE = 5e-6
"""Scaled row. The least miss at a decision that is returned in place of a limit, if there is room:
five times the default tolerance of a solver with which the user may check it."""

LATTICE = 1e-9
"""Share of a step. Coefficients this near to multiples of one number are such multiples, and their
row is then broken by a whole step or not at all."""

WIDEST_COSTS = 1e10
"""Ratio. Past it, an integer follower's least cost may be lost in the rounding of its largest."""

# A pessimistic leader

STEP_BACK = 0.25
"""Share of the gap that is spent on standing clear of a tie. The bound needs the rest."""

PESSIMISTIC_GAP = 10.0
"""Factor on the absolute gap, so that near a value of zero it still pays for TIE_CLEARANCE."""

TIE_CLEARANCE = 1e-6
"""Scaled slack or multiplier. A decision keeps this far from a tie if it can, even at the cost of
the gap: ten times the tolerance of a solver that clears the follower afresh."""

LEAST_RETREAT = 1e-7
"""Share of a parameter's range. The same, where the followers are only asked for their answers."""

# Reading the model

WHOLE = 1e-9
"""An integer variable's unit. A bound this close to a whole number is that number, rounded."""

FIXED_OUTSIDE = 1e-6
"""Share of a variable's size. A value that an earlier solve left may be this far outside the
variable's bounds or from a whole number. A variable that is fixed farther out is refused."""

# The market's direct solve. "Power" is a share of the problem's `power_scale`, a typical unit's
# output, and "price" a share of its `price_unit`: a typical offer, or 1% of the highest price.

MARKET_CONVERGED = 1e-11
"""Power and price. The search ends at this error: a thousand times rounding in most networks.
Offers that are closer than this are tied, and a price this near to zero is zero."""

MARKET_ROUNDING = 1e-9
"""Power and price. The search ends here if it gets no further: what rounding leaves in a network
whose reactances span many orders of magnitude."""

MARKET_INFEASIBLE = 5e-9
"""Power. A proof of infeasibility must show that some limit is missed by this, above rounding."""

MARKET_EXCUSED = 5e-8
"""Power. Limits that no dispatch meets, by too little for a proof, may be missed by this much.
It is above MARKET_INFEASIBLE, so that the edge of feasibility has a verdict on both sides."""

MARKET_KKT_POWER = 3e-7
"""Power. The most by which an answer may miss a balance or a limit: a few times MARKET_EXCUSED."""

MARKET_KKT_PRICE = 2e-8
"""Price. The most by which an answer may miss stationarity: well above MARKET_ROUNDING."""

MARKET_SAVING = 1e-9
"""Share of the offered cost plus power times price. A possible saving below this is rounding."""

MARKET_GLOBAL_GAP = 1e-6
"""The same unit. An answer this near to SCIP's optimum is global: SCIP is about this exact."""

MARKET_CURVATURE = 1e-11
"""Share of a Hessian's largest loss term. Less negative curvature than this is rounding."""

MARKET_FAR = 1e5
"""Power. Stands in for a generator's limit that is infinite or larger. An answer that touches it
is not accepted, and no proof of infeasibility may lean on it."""

# Followers as functions of their parameters

ACTIVE = 1e-8
"""Scaled slack or multiplier, or a market's power. Answers are exact to about 1e-10, so below
this a limit is reached or a multiplier is zero, and the ties that this opens are the leader's."""

INDIFFERENT = 1e-8
"""Share of a market's typical marginal cost. An offer with a smaller reduced cost may move."""

RANK = 1e-10
"""Share of the largest singular value. Below it, a direction changes nothing but rounding."""

LEADER_ROW_MISS = 3e-9
"""Share of the sum of a row's terms, or of 1 in the scaled row. A leader's row may miss by this."""

WIDEST_SPREAD = 1e6
"""Ratio. A follower whose scaled data still reach past this is left to the general route."""
