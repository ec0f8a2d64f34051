"""The front end: weights, detector, describer, matcher, camera, tracker and stereo."""
