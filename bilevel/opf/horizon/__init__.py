"""The direct solve of a market with periods, storage, ramps, DC lines, bids or emissions."""
