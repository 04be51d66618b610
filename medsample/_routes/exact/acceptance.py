"""The grades of a proposal, by the acceptance rate that an independence chain would have.

Where the Metropolis rule accepts the share a, an effective draw takes about 1 / a proposals.
"""

LOWEST = 1e-3  # lower rates count as this, which keeps the costs that they imply finite
HOPELESS = 0.005  # a round of the usual size holds too few effective draws to refit from
UNUSABLE = 0.02  # fifty proposals for each effective draw: users are warned
POOR = 0.2  # below it a local move, which takes about ten steps to forget, does as well
FAIR = 0.35  # three proposals for each effective draw: starting again would cost more than it saves
CLOSE = 0.6  # the misfit is small enough to treat as a correction to the present fit
NEAR = 0.7  # other coordinates could gain less than it costs to try them
GOOD = 0.8  # about all that the defensive tails leave to a perfect fit
