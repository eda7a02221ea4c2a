# Written for release 0.1.0, with a sensor for each type of message that a recording can hold.
version: 1
motion: {model: constant_velocity, dims: 2, dt: 0.1, q: 0.2}
prior: {mean: [-5, 0.3, 0, 0], covariance: 0.2}
sensors:
  - {id: "010", type: position, position: [0, 9], noise: 0.5, battery: 500}
  - {id: near, type: range, position: [0, 30], noise: 0.02, bias: 0.3, drift: {variance: 0.05, time_constant: 1}}
  - {id: far, type: range, position: [40, 0], noise: 0.02, topic: /uwb/far}
  - {id: turret, type: bearing, position: [10, 20], noise: 1e-4, yaw: 1}
  - {id: radio, type: rssi, position: [-25, 8], noise: 1, reference: -40, exponent: 2}
  - {id: full, type: linear, H: [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], noise: 1}
joint_noise:
  - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  - [0, 0, 0, 0.012, 0, 0, 0, 0, 0, 0]
  - [0, 0, 0.012, 0, 0, 0, 0, 0, 0, 0]
  - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
selection: {horizon: 4, count: 3, budget: 2, method: round_robin}
