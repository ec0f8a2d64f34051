# BELID-U, then FP-Boost, then the leading eigenvectors.
base: belid-u-ada
method: belid
dimensions: 128
