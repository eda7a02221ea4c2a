"""Subscribing as publishers appear."""


def test_a_latched_message_arrives_even_if_the_executor_is_never_told_of_it(graph):
    import rclpy
    from std_msgs.msg import Bool

    from sensorsel_ros.model.drops import Drops
    from sensorsel_ros.ros import qos
    from sensorsel_ros.ros.listener import Listener

    graph.node.create_publisher(Bool, "flag", qos.LATCHED).publish(Bool(data=True))
    unspun = rclpy.create_node("unspun", context=graph.node.context)
    heard, listener = [], Listener(unspun, Drops())
    listener.want("flag", ("std_msgs/msg/Bool",), heard.append)
    graph.wait(lambda: heard, listener.poll)
    unspun.destroy_node()
    assert [message.data for message in heard] == [True]
