# The paper's example 3: 400 sensors. It gives no noise or prior, so these are example 2's.
version: 1
motion: {model: constant_velocity, dims: 2, dt: 1, q: 1}
prior: {mean: [50, 0, 50, 0], covariance: 10}
sensors:
  - {grid: [20, 20], area: [[0, 100], [0, 100]], type: position, noise: 5, noise_up_to: 10}
selection: {horizon: 5, count: 10, budget: 2, method: lp, objective: information}
