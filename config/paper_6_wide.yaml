# The paper's example 6, noise that grows with distance, on a grid that surrounds the jammer.
version: 1
motion: {model: constant_velocity, dims: 2, dt: 1, q: 1}
prior: {mean: [600, -20, 200, 0], covariance: 10}
sensors:
  - {grid: [5, 5], area: [[0, 600], [-100, 500]], type: position, noise: 10, noise_per_metre: 0.05}
interference:
  - {position: [550, 200], power: 1.5e6, scale: 1, decay: 2, covariance: 1}
selection: {horizon: 5, count: 2, budget: 2, method: sdp, objective: average}
