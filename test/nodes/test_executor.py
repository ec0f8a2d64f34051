import contextlib
import threading

from support import need

need("rclpy")
import rclpy  # noqa: E402
from std_msgs.msg import Int32  # noqa: E402

from beblid_ros.nodes.common.executor import Executor  # noqa: E402


@contextlib.contextmanager
def spinning(probe):
    node = rclpy.create_node("served", namespace=probe.namespace, context=probe.node.context)
    executor, stop = Executor(node), threading.Event()
    node.create_timer(0.02, lambda: None)
    thread = threading.Thread(target=executor.spin, args=(lambda: not stop.is_set(),))
    thread.start()
    try:
        yield node, executor
    finally:
        stop.set()
        thread.join()
        node.destroy_node()


def test_a_callback_that_raises_costs_only_its_own_message(probe):
    with spinning(probe) as (node, _):
        inverses = []
        node.create_subscription(Int32, "numbers", lambda message: inverses.append(1 / message.data), 10)
        publisher = probe.publisher("numbers", Int32)
        for number in (1, 0, 2):
            publisher.publish(Int32(data=number))
        probe.until(lambda: inverses == [1, 0.5])


def test_another_thread_is_let_in_only_between_callbacks(probe):
    inside, leave, calls = threading.Event(), threading.Event(), []
    with spinning(probe) as (node, executor):
        node.create_subscription(Int32, "numbers", lambda _: (inside.set(), leave.wait(30)), 10)
        probe.publisher("numbers", Int32).publish(Int32())
        probe.until(inside.is_set)
        assert not executor.call_if_idle(lambda: calls.append("busy"))
        leave.set()
        probe.until(lambda: executor.call_if_idle(lambda: calls.append("idle")))
    assert not executor.call_if_idle(lambda: calls.append("stopped")) and calls == ["idle"]
