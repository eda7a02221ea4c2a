# Visitors in a hall, watched by 36 cameras of which 6 are awake. They come and go, and carry no tags.
#   ros2 launch sensorsel_ros sim.launch.py scenario:=crowd
version: 1
motion: {model: damped_velocity, dt: 0.25, q: 0.2, time_constant: 6}  # walking pace
area: [[0, 36], [0, 36]]
targets: unlabelled
population: {count: 6, stay: 120}  # how many are there on average, and for how many seconds
sensors:
  - id: cam
    grid: [6, 6]
    area: [[3, 33], [3, 33]]
    type: position
    max_range: 7
    noise_along: 0.04   # variances along the line of sight, and across it
    noise_across: 0.01
    detection: 0.9
    clutter: 0.2        # false readings a scan
selection: {horizon: 3, count: 6, state_weights: [1, 0, 1, 0]}
