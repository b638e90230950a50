# The default objective, by first-order steps alone: a DataLoader, θ on the simplex and exponentiated gradient.
epochs: 40
batch_size: 64
