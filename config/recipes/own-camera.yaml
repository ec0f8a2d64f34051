# For your own camera: beblid train own-camera --data flight_bag
method: triplet
warps: 16
batch: 32768
locations: 100
refinements: 3
passes: 2
