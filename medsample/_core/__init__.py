"""What every layer shares: types, argument checks, compilation, whitening and weights."""
