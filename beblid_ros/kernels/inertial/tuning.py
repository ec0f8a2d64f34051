"""Every number that tunes the visual-inertial odometry. docs/estimation.md has the formulas. No Numba here."""

# ---- What the kernels use ----
# Across a gap of this many seconds nothing is known of the motion, as if the sensors had these noise densities.
UNSEEN_SECONDS, UNSEEN_DENSITIES = 0.5, (0.5, 2.0, 0.0, 0.0)
# A track is left out if its mean squared residual is this many times the usual.
TRACK_GATE = 8.0

# ---- What is known before any evidence, as sigmas ----
# A consumer gyroscope's bias in rad/s, and an accelerometer's in m/s².
GYRO_BIAS, ACCEL_BIAS = 0.1, 0.08
# A stated pose of the IMU: its lever arm in metres and its rotation in radians. Without one, the lever arm's.
LEVER_ARM, MOUNTING, UNKNOWN_LEVER_ARM = 0.02, 0.03, 0.1
# The clocks' offset in seconds, and the shutter's readout in seconds for each unit of y.
OFFSET, READOUT = 0.02, 0.01
# How the mounting and the offset wander in a second. This also lets the filter mend an early mistake.
MOUNTING_WALK, OFFSET_WALK = 5e-5, 1e-4
# No bias wanders less than this in a second, whatever a data sheet says: in rad/s and m/s².
LEAST_WALKS = (5e-5, 8e-3)
# A scene's usual depth in metres, and its sigma. Where parallax shows no motion, this bounds how much there may be.
SCENE_DEPTH = (4.0, 15.0)

# ---- Learning the noise ----
# One camera doubts a gyroscope that it has not yet seen turn about two axes, if that needs this gain.
DOUBTED_GAIN = 5.0
# The noise is a gain times the samples' scatter. A keyframe changes the gain's logarithm by up to this, within these.
GAIN_RATE, GAINS, FIRST_GAINS = 0.05, (0.25, 30.0), (0.6, 0.35)
# The density that errors of scale and alignment add to the scatter, for each rad/s and m/s² of activity.
OF_ACTIVITY = (0.002, 0.02)
# An accelerometer vibrates by what its scatter exceeds this many times its stated noise. Whether that is aliased is
# judged over this many seconds, by the scatter of means over this many.
VIBRATION_FLOORS, ALIAS_SECONDS, MEAN_SECONDS = 3.0, 1.0, 0.08
# As the ratio of that to the samples' own scatter rises through this range, the least gain rises to this. White
# noise has a ratio of 1, give or take a quarter.
ALIAS_RATIOS, ALIAS_GAIN = (1.3, 1.7), 3.0
# It is named while its density, as a mean over this many seconds, is above this.
ALIAS_MEMORY, NAMED_ALIAS = 3.0, 0.06
# One camera's tracks: the least sigma in pixels, which covers what they share.
LEAST_PIXEL_SIGMA = 0.2
# A keyframe changes its logarithm by at most this: while starting, and then.
SIGMA_RATES = (0.4, 0.05)
# How the sigma grows from octave to octave.
OCTAVE_SIGMAS = tuple(1.25 ** (octave / 2) for octave in range(8))

# ---- Keyframes ----
# The seconds between them: while starting, and then. One camera takes one sooner if this share of its tracks ended.
START_SECONDS, KEYFRAME_SECONDS, ENDED_SHARE = 0.09, 0.14, 0.25
# One camera's window, and the tracks that a keyframe gives it.
KEYFRAMES, MOST_TRACKS = 12, 200
# Gauss-Newton takes at most this many steps a keyframe, and ends with one that moves by less chi-squared.
ITERATIONS, SETTLED = 5, 2000.0
# A keyframe waits this long for the IMU to reach it. Without any sample for this long, the filter ends.
WAIT_SECONDS, SILENT_SECONDS = 0.25, 1.0
# A depth is known if its sigma is this share of it.
KNOWN_DEPTH = 0.2
# The camera hovers below this parallax over the window, in pixels, and rests below this.
HOVER_PIXELS, REST_PIXELS = 8.0, 1.5
# At rest, the scene is taken to be as far as it was, to this share, and each landmark to this. Parallax loosens both.
REST_SCALE, REST_SLACK = 0.04, 0.1
# The filter takes this share of a visual step's covariance, most of which allows for errors that change slowly.
STEP_SHARE = 0.1
# A frame's step gives the velocity to about this many m/s and rad/s, where the filter judges between two.
STEP_SPEED = 0.02

# ---- One camera's lasting map ----
# The seconds between searches, the sigma of its scale, and for how many seconds an error of the velocity lasts.
MAP_SECONDS, MAP_SCALE, VELOCITY_SECONDS = 0.5, 0.03, 0.3

# ---- Starting and ending ----
# A start needs the vertical to this many radians, and one camera's scale to this share.
START_TILT, START_SCALE = 0.045, 0.06
# An early error of scale stays in the way that was reported. So the first start waits this many seconds for this share.
SHARPENING_SECONDS, SHARP_SCALE = 1.5, 0.02
# A pose is claimed while the velocity is known to this many m/s, or to this share.
VELOCITY_LIMIT, VELOCITY_SHARE = 0.2, 0.15
# A keyframe is at odds with the IMU beyond this chi-squared for each degree of freedom. This many end the filter.
AT_ODDS, PATIENCE = 30.0, 4
# Stereo or depth goes on without a vertical after this many seconds: with no usable IMU, and with one.
UNLEVEL_SECONDS = (1.0, 10.0)
# The vertical of their world follows the filter's with this time constant, in seconds.
LEVEL_SECONDS = 3.0
# It turns about where the camera has been for about this many seconds.
PIVOT_SECONDS = 20.0
