# A tag's blinks, timed by 12 synchronised UWB anchors of which 4 are awake (TDoA).
#   ros2 launch sensorsel_ros sim.launch.py scenario:=arrival
# The time of emission is unknown, so one anchor alone tells nothing, and three give a position.
# For sound, give its speed: 343 in air, or about 1500 in water.
version: 1
motion: {model: damped_velocity, dt: 0.25, q: 0.1, time_constant: 8, height: 1}
area: [[0, 45], [0, 30]]
sensors:
  - {id: a, grid: [4, 3, 1], area: [[0, 45], [0, 30], [4, 4]], type: arrival, noise: 0.01, noise_per_square_metre: 1e-4}
selection: {horizon: 2, count: 4, state_weights: [1, 0, 1, 0]}
