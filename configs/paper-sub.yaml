# The paper's SUB recipe: projected gradient on the plain simplex, stopped before it collapses.
method: sub
normalisation: simplex
total: truth
mirror: euclidean
lr: 0.003
steps: 5000
average: false
batch_size: 1500000 # every period, however many there are
periods: 20
holdout: 0
