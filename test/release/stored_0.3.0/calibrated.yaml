# Fitted by sensorsel calibrate.
version: 1
motion: {model: damped_velocity, dt: 0.25, q: 0.3, time_constant: 4}
area:
- [0, 16]
- [0, 12]
sensors:
- id: a0
  type: range
  position: [0, 0]
  noise: 0.0036862523
  bias: -0.46047225
  scale: 1.0805566
  drift: {variance: 0.072072345, time_constant: 1.8052009}
- id: a1
  type: range
  position: [16, 0]
  noise: 0.0022550611
  bias: 0.00089092439
  scale: 1.0002588
- id: a2
  type: range
  position: [16, 12]
  noise: 0.0051489304
  bias: -0.32859398
  scale: 1.0701996
  drift: {variance: 0.10067013, time_constant: 1.8052009}
- id: a3
  type: range
  position: [0, 12]
  noise: 0.0024832151
  bias: -0.014497195
  scale: 1.0007911
- id: a4
  type: range
  position: [8, 0]
  noise: 0.0021992172
  bias: -0.013837831
  scale: 1.0017479
  drift: {variance: 0.00022789957, time_constant: 1.8052009}
- id: a5
  type: range
  position: [8, 12]
  noise: 0.0025241685
  bias: -0.0057302613
  scale: 1.0004212
selection: {count: 3, horizon: 1}
maps: calibrated.de70aa43.maps.npz
