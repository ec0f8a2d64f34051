# The paper's BEBLID-M and its full job: a million pairs, 20% of them matches, 500 locations by 7 sizes a round.
base: triplet-512
method: beblid
pairs: 1000000
positives: 0.2
gamma: 0.0035
locations: 500
refinements: 0
