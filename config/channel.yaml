# Thirty tags share one UWB channel, which carries 6 exchanges in each step of 0.1 s.
#   ros2 launch sensorsel_ros sim.launch.py scenario:=channel
version: 1
motion: {model: damped_velocity, dt: 0.1, q: 0.1, time_constant: 8}
area: [[0, 60], [0, 40]]
targets:
  # The forklifts have a higher weight, and move more, so they get most of the slots.
  - {id: forklift1, weight: 4, prior: {mean: [10, 0, 10, 0], covariance: 0.25}}
  - {id: forklift2, weight: 4, prior: {mean: [50, 0, 30, 0], covariance: 0.25}}
  # A pallet joins through an open slot. It hardly moves, and its battery holds a million exchanges.
  - {id: "pallet*", motion: {q: 0.002}, battery: 1000000}
population: {count: 28}  # how many pallets the simulator makes
sensors:
  - {id: a, grid: [6, 4], area: [[2, 58], [2, 38]], type: range, max_range: 25, noise: 0.01}
selection: {horizon: 3, links: 6, state_weights: [1, 0, 1, 0]}
