# A robot in a yard of 60 x 40 m. It is tracked by odometry, and anchors wake only when that has drifted.
#   ros2 launch sensorsel_ros sim.launch.py scenario:=robot
version: 1
motion: {dt: 0.25, q: 0.3}  # The process noise q applies whenever the odometry stops.
area: [[0, 60], [0, 40]]
odometry:
  topic: odom
  mount: [0.3, 0]  # The tag is 30 cm ahead of the robot's centre.
  simulated: {speed: 1, pause: 5, scale: 1.02, turn_bias: 0.005}  # the simulated drive, and its odometry's errors
sensors:
  - {id: a, grid: [3, 2], area: [[0, 60], [0, 40]], type: range, noise: 0.01}
selection: {horizon: 3, count: 2, max_error: 0.5, state_weights: [1, 0, 1, 0]}
