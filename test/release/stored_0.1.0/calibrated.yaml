# Fitted by sensorsel calibrate.
version: 1
motion: {model: constant_velocity, dims: 2, dt: 0.1, q: 0.17310769}
prior:
  mean: [-5, 0.3, 0, 0]
  covariance: 0.2
sensors:
- id: '010'
  type: position
  position: [0, 9]
  noise: [0.50585218, 0.51154276]
  battery: 500
  bias: [-0.022648542, -0.043424505]
- id: near
  type: range
  position: [0, 30]
  noise: 0.019880196
  bias: 0.34802224
  drift: {variance: 0.050407737, time_constant: 0.89759638}
- id: far
  type: range
  position: [40, 0]
  noise: 0.020754594
  topic: /uwb/far
  bias: -0.0038474704
- id: turret
  type: bearing
  position: [10, 20]
  noise: 9.2205539e-05
  yaw: 1
  bias: 0.00039445018
- id: radio
  type: rssi
  position: [-25, 8]
  noise: 0.99640974
  reference: -40.057729
  exponent: 1.9993431
- id: full
  type: linear
  H:
  - [1, 0, 0, 0]
  - [0, 1, 0, 0]
  - [0, 0, 1, 0]
  - [0, 0, 0, 1]
  noise: [0.9453323, 1.0331285, 0.98730099, 1.0522807]
  bias: [0.059346385, -0.020964718, 0.020574616, 0.054556946]
selection: {horizon: 4, count: 3, budget: 2, method: round_robin}
joint_noise:
- [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
- [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
- [0.0, 0.0, 0.0, 0.012532493, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
- [0.0, 0.0, 0.012532493, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
- [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
- [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
- [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
- [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
- [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
- [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
