# The default scenario of sensorsel sim: 25 position sensors, and a jammer whose noise they all share.
# docs/scenario.md lists every key.
version: 1
frame: map

motion:
  model: constant_velocity  # the state is x, vx, y, vy
  dims: 2
  dt: 0.2                   # seconds a step
  q: 1.0                    # process noise, m^2/s^3

prior:                      # the estimate at step 0
  mean: [600, -10, 200, 0]
  covariance: [10, 1, 10, 1]  # a variance, a diagonal or a full matrix

sensors:
  - id: s                   # a layout numbers its sensors: s1 to s25
    grid: [5, 5]
    area: [[0, 600], [-100, 500]]
    type: position
    noise: 10               # m^2
    noise_per_metre: 0.05   # more variance the farther the target is

interference:               # each sensor receives it at power / (1 + scale * distance**decay)
  - {id: jammer, position: [550, 200], power: 1.5e6, scale: 1, decay: 2, covariance: 1}

selection:
  horizon: 5                # steps planned ahead
  count: 2                  # sensors awake in each step
  budget: 2                 # no sensor wakes more than twice in any 5 steps
  method: auto
  objective: average        # the mean trace of the error covariance
