# Demand as a nonlinear function of a table's feature_* columns, or of its signals if it has none:
#     python -m training.run --config configs/neural.yaml --data TABLE
neural: [intercept]
hidden: [64, 64]
