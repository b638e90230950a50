# The paper's VI recipe: the exact convex program on the plain simplex. It collapses on noisy play.
method: vi
normalisation: simplex
total: truth
ridge: 0.001
periods: 20
holdout: 0
