"""Training: pairs of patches, the weak-learner search, and the losses."""
