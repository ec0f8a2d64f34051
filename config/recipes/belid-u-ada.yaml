# Real-valued: AdaBoost weighs each learner.
base: beblid-512
method: belid-u-ada
pairs: 200000
positives: 0.5
gamma: 0.1
