# The paper's BEBLID-V, for verification: half of the pairs match.
base: beblid-512
positives: 0.5
