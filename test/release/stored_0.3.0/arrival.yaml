motion: {model: damped_velocity, dt: 0.25, q: 0.3, time_constant: 4}
area:
- [0, 16]
- [0, 12]
sensors:
- id: a0
  type: arrival
  position: [0, 0]
  noise: 0.0025000000000000005
  speed: 343
- id: a1
  type: arrival
  position: [16, 0]
  noise: 0.0025000000000000005
  speed: 343
- id: a2
  type: arrival
  position: [16, 12]
  noise: 0.0025000000000000005
  speed: 343
- id: a3
  type: arrival
  position: [0, 12]
  noise: 0.0025000000000000005
  speed: 343
- id: a4
  type: arrival
  position: [8, 0]
  noise: 0.0025000000000000005
  speed: 343
- id: a5
  type: arrival
  position: [8, 12]
  noise: 0.0025000000000000005
  speed: 343
selection: {count: 4, horizon: 2}
prior:
  mean: [6, 0.5, 5, 0]
  covariance: [1, 0.2, 0.8, 0.2]
