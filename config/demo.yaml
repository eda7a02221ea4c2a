# What sim.launch.py runs by default: jammer.yaml, with a target that never leaves the field.
version: 1
motion: {model: damped_velocity, dt: 0.2, q: 4.0, time_constant: 50}  # about 10 m/s on each axis
area: [[0, 600], [-100, 500]]
prior: {mean: [450, -10, 200, 0], covariance: [10, 1, 10, 1]}
sensors:
  - {id: s, grid: [5, 5], area: [[0, 600], [-100, 500]], type: position, noise: 10, noise_per_metre: 0.05}
interference:
  - {id: jammer, position: [550, 200], power: 1.5e6}
selection: {horizon: 5, count: 2, budget: 2}
