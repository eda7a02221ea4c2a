# Every key and every named choice of release 0.3.0, a scenario to a document.
# Those that name a file, maps and area.map, are in the tests of their effects.
version: 1
frame: site
truth_topic: /mocap/cart
origin: {latitude: 48.1, longitude: 11.5, altitude: 520}
motion: {model: constant_velocity, dims: 2, dt: 0.5, q: 0.3, height: 1.2}
prior: {mean: [3, 0.5, 4, 0], covariance: [1, 0.1, 1, 0.1]}
sensors:
  - {id: p, type: position, position: [0, 0, 2], yaw: 0.3, pitch: 0.1, roll: 0.2, noise: [0.2, 0.3], noise_per_metre: 0.01, bias: [0.1, 0], own_frame: mast, frame: odom, budget: 2, battery: 900, cost: 2}
  - {id: l, type: linear, H: [[0, 1, 0, 0]], noise: 0.4, drift: {variance: 0.1, time_constant: 5}}
  - {id: g, type: position, grid: [2, 1], area: [[0, 9], [5, 5]], noise: 0.5}
  - {id: n, type: position, random: 2, seed: 3, area: [[0, 9], [0, 9], [0, 1]], noise: 0.5, noise_up_to: 2}
interference:
  - {id: jam, position: [8, 8], power: 30, scale: 2, decay: 1.5, covariance: [1, 2], sensors: [p, "g*"]}
selection:
  horizon: 2
  count: [2, 3]
  budget: 2
  method: search
  objective: average
  weights: [0.25, 0.75]
  state_weights: [1, 0.5, 1, 0]
  samples: 10
  seed: 4
  constraints:
    - {name: the mast, always_on: [p]}
    - {always_off: [n2]}
    - {never_together: [g1, g2]}
    - {group: ["g*", l], at_least: 1, per: step}
    - {cost: {"*": 1, p: 3}, at_most: 12, per: horizon}
    - {coefficients: {l: [1, 2]}, exactly: 2}
---
motion: {model: linear, dt: 1, F: [[1, 0], [1, 1]], Q: [0.1, 0.2], position: [1], velocity: [0]}
prior: {mean: [1, 0], covariance: [[1, 0.2], [0.2, 2]]}
sensors:
  - {id: a, type: position, noise: 1}
  - {id: b, type: linear, H: [[1, 0]], noise: 2}
joint_noise: [[0, 0.5], [0.5, 0]]
selection: {horizon: 2, objective: logdet}
---
truth_frame: base_link
motion: {model: damped_velocity, dt: 0.1, q: 0.5, time_constant: 4}
area: [[0, 10], [0, 10]]
sensors:
  - {id: r, alias: "0x1f", topic: /uwb/r, type: range, position: [0, 0], noise: 0.01, noise_per_square_metre: 1e-4, scale: 1.02, detection: 0.9, max_range: 30, wake: 0.1, battery: 5000, tails: {share: 0.05, factor: 4}, drift: {variance: 0.01, time_constant: 2}, blocked: {excess: 0.1, power: 0.5, share: 0.3, slow: 0.5}}
  - {id: b, type: bearing, position: [10, 0], noise: 1e-3, yaw: 2.3, fov: 2}
  - {id: rb, type: range_bearing, position: [0, 10], noise: [0.01, 1e-3], scale: 0.99, blocked: {excess: 0.01}}
  - {id: w, type: rssi, position: [10, 10], noise: 9, reference: -50, exponent: 2.1}
messages:
  - {topic: /uwb, sensors: [r], sensor: anchors.id, value: anchors.distance, unit: mm, variance: anchors.variance, target: tag, score: quality, time: millis, time_unit: ms, where: {tag: 3}, definitions: msg}
selection: {max_error: 0.8, lifetime: 600}
fusion: {gate: 0.999, wait: 0.03, lag: 0.5, lost_after: 4, hidden_error: 0.01}
faults:
  - {kind: outlier, sensors: [r], from: 2, to: 9, probability: 0.5, amount: 30}
  - {kind: nan}
  - {kind: infinity}
  - {kind: huge}
  - {kind: silent}
  - {kind: duplicate}
  - {kind: late}
  - {kind: zero}
  - {kind: stuck}
  - {kind: zero_stamp}
  - {kind: future_stamp}
  - {kind: unknown_id}
  - {kind: unknown_frame}
  - {kind: zero_covariance}
  - {kind: asymmetric_covariance}
  - {kind: indefinite_covariance}
  - {kind: wrong_size_covariance}
  - {kind: target_jump}
  - {kind: clock_jump}
---
motion: {dt: 0.25, dims: 3}
area: [[0, 10], [0, 10], [0, 3]]
targets:
  - {id: cart, weight: 2, max_error: 0.5, prior: {mean: [3, 0, 4, 0, 1, 0], covariance: 1}}
  - dog
  - {id: "tag*"}
sensors: [{id: p, type: position, noise: 0.1}]
fusion: {gate: off, forget_after: 10}
---
motion: {dt: 0.25}
area: [[0, 10], [0, 10]]
targets: unlabelled
population: {count: 3, stay: 40}
gospa_cutoff: 2
sensors:
  - {id: c, type: position, position: [0, 0], noise_along: 0.04, noise_across: 0.01, bias_along: 0.1, bias_across: -0.1, detection: 0.9, clutter: 0.3, scores: {slope: 5, middle: 0.5}, occlusion: {radius: 0.3, detection: 0.2}}
---
motion: {model: damped_velocity, dt: 0.25, time_constant: 4, rest: 120}
area: {polygon: [[0, 0], [20, 0], [20, 5], [0, 15]]}
targets:
  - {id: cart, offset: {range: 0.3, rssi: -6}, height: 0.4, motion: {model: damped_velocity, q: 0.01, time_constant: 2, rest: 600}}
  - {id: "tag*", forget_after: 5}
sensors:
  - {id: w, type: rssi, position: [0, 0], noise: 9, reference: -50, exponent: 2, floor: -95, floor_noise: 2, falloff: {distance: 12, power: 3}}
  - {id: b, type: bearing, position: [20, 0], noise: 1e-3, pitch: 0.1, roll: 0.2}
  - {id: rb, type: range_bearing, position: [0, 15], noise: [0.01, 1e-3], pitch: 0.1, roll: 0.2}
  - {id: t1, type: arrival, position: [0, 0], noise: 0.01, speed: 343, scale: 1.01}
  - {id: t2, type: arrival, position: [20, 0], noise: 0.01, speed: 343, relative_to: t1}
  - {id: t3, type: arrival, position: [0, 15], noise: 0.01, speed: 343, relative_to: t1}
fusion: {learn: false}
log: {columns: "time=1[ms]", where: "tag=A", truth_columns: "time=1[ms]", truth_where: "body=A"}
---
motion: {dt: 0.25, dims: 3}
area: {polygon: [[0, 0], [10, 0], [10, 10], [0, 10]], z: [0, 3]}
targets: unlabelled
population: {size: 0.4}
mask: [[[0, 1], [0, 1]], {polygon: [[6, 0], [8, 0], [8, 2]]}]
sensors: [{id: c, type: position, noise: 0.01, mask: [[[4, 5], [4, 5]]]}]
