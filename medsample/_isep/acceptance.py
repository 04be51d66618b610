"""The grades of a proposal, by the acceptance rate that an independence chain would have.

A chain that accepts the share a takes about 2 / a - 1 proposals for each effective draw.
"""

HOPELESS = 0.005  # a round of the usual size holds too few effective draws to refit from
UNUSABLE = 0.02  # a hundred proposals for each effective draw: users are warned
POOR = 0.2  # below it a local move, which takes about ten steps to forget, does as well
FAIR = 0.35  # five proposals for each effective draw: starting again would cost more than it saves
CLOSE = 0.6  # the misfit is small enough to treat as a correction to the present fit
NEAR = 0.7  # other coordinates could gain less than it costs to try them
GOOD = 0.8  # about all that the defensive tails leave to a perfect fit
