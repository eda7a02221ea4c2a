# The paper's example 2: 9 sensors, few enough to search exhaustively. The paper gives no prior.
version: 1
motion: {model: constant_velocity, dims: 2, dt: 1, q: 1}
prior: {mean: [50, 0, 50, 0], covariance: 10}
sensors:
  - {grid: [3, 3], area: [[0, 100], [0, 100]], type: position, noise: 5, noise_up_to: 10}
selection: {horizon: 3, count: 2, budget: 2, method: lp, objective: information}
