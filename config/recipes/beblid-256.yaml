# The first half of beblid-512.
base: beblid-512
tests: 256
