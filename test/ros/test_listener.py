"""Subscribing as publishers appear."""


def test_a_latched_message_arrives_even_if_the_executor_is_never_told_of_it(graph):
    import rclpy
    from std_msgs.msg import Bool

    from sensorsel_ros.common.drops import Drops
    from sensorsel_ros.ros import qos
    from sensorsel_ros.ros.listener import Listener

    graph.node.create_publisher(Bool, "flag", qos.LATCHED).publish(Bool(data=True))
    unspun = rclpy.create_node("unspun", context=graph.node.context)
    heard, listener = [], Listener(unspun, Drops())
    listener.want("flag", ("std_msgs/msg/Bool",), heard.append)
    graph.wait(lambda: heard, listener.poll)
    unspun.destroy_node()
    assert [message.data for message in heard] == [True]


def test_latched_and_volatile_publishers_of_one_topic_are_each_heard_once(graph):
    from std_msgs.msg import Int32

    from sensorsel_ros.common.drops import Drops
    from sensorsel_ros.ros import qos
    from sensorsel_ros.ros.listener import Listener

    latched = graph.node.create_publisher(Int32, "mixed", qos.LOSSLESS)
    volatile = graph.node.create_publisher(Int32, "mixed", qos.STREAM)
    latched.publish(Int32(data=1))
    graph.wait(lambda: graph.node.count_publishers("/mixed") == 2)
    heard, listener = [], Listener(graph.node, Drops())
    listener.want("mixed", ("std_msgs/msg/Int32",), lambda message: heard.append(message.data))
    graph.wait(lambda: heard and volatile.get_subscription_count(), listener.poll)
    for publisher, number in ((latched, 2), (latched, 2), (volatile, 3), (volatile, 3)):
        publisher.publish(Int32(data=number))
    graph.wait(lambda: len(heard) >= 5)
    volatile.publish(Int32(data=4))
    graph.wait(lambda: 4 in heard)
    assert sorted(heard) == [1, 2, 2, 3, 3, 4]


def test_temporary_topics_leave_nothing_behind_in_the_node(graph):
    from std_msgs.msg import Int32

    from sensorsel_ros.common.drops import Drops
    from sensorsel_ros.ros import qos
    from sensorsel_ros.ros.listener import Listener

    node, sizes = graph.node, []
    listener = Listener(node, Drops())
    listener.want_under("tags", ("std_msgs/msg/Int32",), lambda _: print)
    for topic in (f"/tags/t{number}" for number in range(8)):
        events = qos.without_events(publisher=True)
        publisher = node.create_publisher(Int32, topic, qos.STREAM, event_callbacks=events)
        graph.wait(lambda topic=topic: node.count_subscribers(topic), listener.poll)
        node.destroy_publisher(publisher)
        graph.wait(lambda topic=topic: not node.count_subscribers(topic), listener.poll)
        sizes.append(len(node.default_callback_group.entities))
    assert sizes[-1] <= sizes[0] + 2


def test_draining_delivers_what_the_executor_has_not_got_to(graph):
    import rclpy
    from std_msgs.msg import Int32

    from sensorsel_ros.common.drops import Drops
    from sensorsel_ros.ros.listener import Listener

    unspun = rclpy.create_node("unspun", context=graph.node.context)
    heard, listener = [], Listener(unspun, Drops())
    listener.want("numbers", ("std_msgs/msg/Int32",), lambda message: heard.append(message.data))
    publisher = graph.node.create_publisher(Int32, "numbers", 10)
    graph.wait(publisher.get_subscription_count, listener.poll)
    for number in range(3):
        publisher.publish(Int32(data=number))
    graph.wait(lambda: len(heard) == 3, listener.drain)
    unspun.destroy_node()
    assert heard == [0, 1, 2]
