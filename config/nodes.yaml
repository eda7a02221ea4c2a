# Parameters for all nodes. The wildcard matches any node name in any namespace, and each node
# ignores what it does not declare. Copy this file and pass it as params_file:=...
# docs/nodes.md lists every parameter.
/**:
  ros__parameters:
    time_limit: 0.0       # selector: seconds to plan in; 0 is about half of what is left of the step
    per_sensor_limit: 64  # with more sensors, there are no per-sensor outputs or services
    # energy_file: /var/lib/sensorsel/energy.json  # selector: by default, under ROS_HOME
    # learnt_file: /var/lib/sensorsel/learnt.json  # fusion: likewise
    # count: 3            # selector: these seven replace the scenario's, also at run time
    # budget: 2
    # links: 20
    # method: auto
    # objective: average
    # max_error: 0.5
    # lifetime: 86400.0
    # disabled: [s3]      # selector: sensors to keep asleep
    # publish_tf: true    # fusion: broadcast the estimates on /tf
    # localise: true      # fusion: send map -> odom for each robot
    # frame_prefix: north/  # fusion: their frame is then north/target
