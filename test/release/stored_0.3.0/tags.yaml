motion: {model: damped_velocity, dt: 0.25, q: 0.3, time_constant: 4}
area:
- [0, 16]
- [0, 12]
sensors:
- id: a0
  type: range
  position: [0, 0]
  noise: 0.0025000000000000005
- id: a1
  type: range
  position: [16, 0]
  noise: 0.0025000000000000005
- id: a2
  type: range
  position: [16, 12]
  noise: 0.0025000000000000005
- id: a3
  type: range
  position: [0, 12]
  noise: 0.0025000000000000005
- id: a4
  type: range
  position: [8, 0]
  noise: 0.0025000000000000005
- id: a5
  type: range
  position: [8, 12]
  noise: 0.0025000000000000005
selection: {count: 3, horizon: 1}
targets: [cart, tag*]
