# Matches and non-matches weigh the same in every round.
base: belid-u-ada
balanced: true
