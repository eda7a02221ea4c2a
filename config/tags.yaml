# Tags in a warehouse, ranged by 25 anchors of which 4 are awake.
#   ros2 launch sensorsel_ros sim.launch.py scenario:=tags
version: 1
motion: {model: damped_velocity, dt: 0.25, q: 0.1, time_constant: 8}
area: [[0, 40], [0, 40]]
targets:
  - {id: cart, weight: 4, prior: {mean: [5, 0, 5, 0], covariance: 0.25}}  # Its error counts four times.
  - {id: "tag*"}  # Any tag whose name matches is tracked once it is heard.
population: {count: 4}  # how many of those the simulator makes
sensors:
  - {id: a, grid: [5, 5], area: [[2, 38], [2, 38]], type: range, max_range: 18, noise: 0.01, noise_per_square_metre: 2e-4}
selection: {horizon: 3, count: 4, state_weights: [1, 0, 1, 0]}
