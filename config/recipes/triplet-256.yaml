base: triplet-512
tests: 256
