# Sizes and thresholds are drawn at random, not searched.
base: belid-u-ada
search: random
