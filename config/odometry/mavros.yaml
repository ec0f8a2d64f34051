# The same as flight_controller:=mavros. docs/flying.md has the flight controller's own parameters.
# MAVROS needs nothing from this file: we send under the frame names that it publishes.
/**/odometry_node:
  ros__parameters:
    flight_controller: mavros
