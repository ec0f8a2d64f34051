# BoostedSSC, which the paper shows to be balanced AdaBoost.
base: belid-u-ada
method: belid-u
