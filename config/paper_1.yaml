# The paper's example 1: 40 sensors watch a random walk. The paper gives no prior.
version: 1
motion: {model: linear, dt: 1, F: [[1, 0], [0, 1]], Q: [5, 10]}
prior: {mean: [50, 50], covariance: 10}
sensors:
  - {random: 40, area: [[0, 100], [0, 100]], type: position, noise: [5, 10], noise_up_to: [7, 12]}
selection: {horizon: 1, count: 5, method: top_k, objective: final}
