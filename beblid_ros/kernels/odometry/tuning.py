"""Every number that tunes the visual odometry. docs/estimation.md has the formulas that they enter. No Numba here.

Lengths in the image are pixels, sigmas are the sensor model's learnt ones, and a share is between 0 and 1.
"""

# ---- The sensor model ----
# Of more features, the oldest tracks are used. This bounds a frame's work.
MOST_FEATURES = 2000
# A track's noise: at first, and the limits of what is learnt. A sigma's logarithm changes by at most the rate a frame.
FIRST_PIXEL_SIGMA, PIXEL_SIGMAS, LEARNING_RATE = 0.3, (0.08, 3.0), 0.4
# A corner that is detected anew lies this many of its level's pixels from where its landmark was placed.
DETECTION_PIXELS = 0.6
# Errors of depth persist along a track and within a frame, so a depth counts as if its sigma were twice as large.
DEPTH_WEIGHT = 0.5
# Residuals follow Student's t with this many degrees of freedom, and are outliers beyond this many variances.
FREEDOM, GATE = 4.0, 36.0
# A frame may be noisier than usual, as in a jolt, up to a sigma of this many pixels.
WIDEST_PIXELS = 1.5
# A track's error creeps, so an older keyframe's sigma grows by this factor with each keyframe that follows.
AGEING = 1.2
# The offset of inverse depths: its prior in sigmas, what a keyframe keeps of the evidence, and its limit as a share of
# the usual inverse depth. Only points within `FAR_SIGMAS` of infinity reveal it. Noise beyond `RIG_SIGMA`, in 1/m,
# comes from depths that were taken a moment apart from the image, and not from a rig.
OFFSET_PRIOR, OFFSET_MEMORY, MOST_OFFSET, FAR_SIGMAS, RIG_SIGMA = 0.5, 0.995, 0.1, 120.0, 0.003
# The shutter's readout, in seconds for each unit of y: its prior, what a keyframe keeps of the evidence, and its range.
# Other errors can pass for a few milliseconds, so below that a shutter is taken to be global.
READOUT_PRIOR, READOUT_MEMORY, READOUTS = 1e-3, 0.999, (0.005, 0.08)

# ---- A frame's pose ----
# A pose needs this many inliers, which hold this share of the votes.
MIN_INLIERS, LEAST_SHARE = 15, 0.25
# A landmark gains this much trust for each second in which it stands still, and has this much once it has moved.
TRUST_PER_SECOND, SUSPECT = 0.5, -0.15
# What a new landmark counts for beside its trust: in the consensus, and in the fit.
LEAST_VOTE, LEAST_WEIGHT = 0.06, 0.5
# A cell of the image votes with at most this many features, so that a small busy object has little weight.
FULL_CELL = 4
# The consensus fits a hypothesis to this many pairs, judges it by about twice as many, and draws at most this many.
MEMBERS, JUDGES, MOST_SAMPLES = 48, 100, 60
# A guess's score counts this many times, a sample is refitted if it has this share of the best score, and the search
# ends with this share of the votes behind a hypothesis.
GUESS_MARGIN, PROMISING, CLEAR_SHARE = 1.05, 0.75, 0.85
# Gauss-Newton takes at most this many steps, and ends when one gains less chi-squared.
ITERATIONS, SETTLED = 10, 15.0
# Without a guess, a pose starts from RANSAC on this many pairs, with this limit.
RANSAC_PAIRS, RANSAC_PIXELS = 200, 4.0

# ---- The window ----
# Its keyframes, the landmarks that it keeps, and those that move its poses.
KEYFRAMES, MOST_LANDMARKS, MOST_ADJUSTED = 4, 3000, 1000
# A keyframe is due when this share of the last one's inliers is left, or after a move of this share of the depth.
KEYFRAME_SHARE, KEYFRAME_PARALLAX = 0.8, 0.08
# So it is when most features have no landmark, unless this many have one.
ENOUGH_LINKS = 200
# When less than this share of the last frame's trust is still tracked, the other landmarks are searched for.
SUDDEN_LOSS = 0.7
# How far from its projection a landmark is searched for, in the window and in the map.
WINDOW_PIXELS, MAP_PIXELS = 8.0, 12.0
# Any search finds something by chance, all over its window. So where most landmarks were searched for, this share of
# them must fit within this many pixels.
SHARP_SHARE, SHARP_PIXELS = 0.2, 2.0
# Outliers that move as one and cover this share of the view may be the world.
RIVAL_SHARE = 0.25
# The camera rests if the view moves by fewer pixels in a frame.
RESTING_PIXELS = 0.3
# A descriptor is not recognised from this many times nearer or farther.
MOST_ZOOM = 2.0

# ---- The lasting map ----
# The landmarks that it holds, that one search takes, and that it adds to a cell of the image.
CAPACITY, MOST_IN_VIEW, PER_CELL = 30_000, 2500, 8
# A landmark joins after this many keyframes of the window. Young ones share the pose's drift, so it votes after this
# many of the map's, and has full trust after this many.
SETTLING, VOTING_AGE, TRUSTED_AGE = 2, 3, 200
# Keyframes that may miss a landmark in view before it is dropped: at first, more for each that finds it, and at most.
FIRST_CREDIT, REWARD, MOST_CREDIT = 15, 5, 200
# The map is consulted on the frame after a keyframe, or with the last of this many keyframes in a row.
MOST_UNMAPPED = 3
# The window drifts by this many variances of a frame's fit with each keyframe. That weighs it against the map.
DRIFT = 30.0
# After a loss, this many keyframes look anywhere among this many of the landmarks that were seen last.
ATTEMPTS, CANDIDATES = 30, 3000

# ---- Judging the camera's model ----
# A look compares two frames between which the view has moved this many pixels: the first time, and then.
JUDGE_PIXELS = (15.0, 60.0)
# While all is well, only every so many are taken. A look needs this many tracks, and uses at most this many.
JUDGE_GAP, JUDGE_TRACKS = 8, (40, 150)
# A track's sigma over that way in pixels, and the largest sigma of inverse depths, as a share of the usual one.
JUDGE_SIGMA, JUDGE_DEPTH_SHARE = 0.3, 0.015
# Errors are tried above this median squared residual. One must lower it by this factor in this many looks in a row,
# or by this factor in one. A finding goes after this many clean looks.
SUSPECT_MISFIT, CLEARLY, JUDGE_LOOKS, PLAINLY, ACQUITTING_LOOKS = 2.5, 2.5, 3, 5.0, 4
# Above this, the motion is in doubt even if no error explains it. In this many first looks, it starts anew.
GROSS_MISFIT, EARLY_LOOKS = 25.0, 3

# ---- Dead sensors ----
# A camera that goes on within this many pixels, after repeating for this many seconds, was at rest and has no noise.
RESUMED_PIXELS, PARKED_SECONDS = 15.0, 2.0
# Without depths, the scale's sigma grows by this share with each keyframe. Beyond this one, there is no pose.
SCALE_DRIFT, MOST_SCALE_SIGMA = 0.005, 0.15
# A loss is made up only if this acceleration, in m/s², or this many metres explain the miss of the last velocity.
MOST_ACCELERATION, REJOIN_METRES = 2.5, 0.3
# A longer gap between stamps counts as this many seconds.
LONGEST_LOSS_SECONDS = 100.0

# ---- The reported pose ----
# While lost, the last velocity carries the pose for this long. Then it holds, and the window is dropped, as after a
# gap of this long. Meanwhile the camera may move this fast, in m/s and rad/s.
COAST_SECONDS, LONGEST_GAP_SECONDS, LOST_SPEEDS = 0.5, 2.0, (2.0, 1.0)
# A correction reaches the pose by this share of the motion. At rest it does so by this many metres or radians
# a second, and a large one with this time constant.
SLEW_SHARE, SLEW_RATE, SLEW_SECONDS = 0.2, 0.05, 3.0
# A fit takes its errors for independent, but a lens, a shutter and creeping tracks give errors that features share.
# These cover them on real sequences: multiples of the fit's covariance and of its mean variances.
SHAPED, ROUND = 15.0, 55.0
# Shared errors do not average out, so the multiples are in proportion to the number of features, within this range.
SHARING_FEATURES = (300, 1000)
# Errors that grow with the motion: as a share of it, as a share of a shutter's readout, and in radians a metre.
OF_MOTION, OF_READOUT, RADIANS_PER_METRE = 0.005, 0.15, 3e-4
# No residual shows an error in the baseline or focal length, and it never averages out.
CALIBRATION_ERROR = 0.01
