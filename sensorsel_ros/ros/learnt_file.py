"""Keep what the fusion node learns, so that it survives a restart."""

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.learning import storage
from sensorsel_ros.learning.learner import Learner
from sensorsel_ros.recording.outputs import keep_copy
from sensorsel_ros.ros.base import BaseNode
from sensorsel_ros.tracking.shares import WHOLE, Share

_SECONDS = 30.0  # between saves; little is lost in a crash, and flash memory is spared


class LearntFile:
    """Loads the file into a learner, and saves what that adds. A lockstep keeps none by default.

    A share has a file of its own beside that one, which it only reads to begin with.
    """

    def __init__(
        self, node: BaseNode, learner: Learner | None, share: Share, *, is_lockstep: bool
    ) -> None:
        self._node, self._learner = node, learner
        common = node.state_file(
            "learnt_file",
            "Where learnt figures are kept. Empty is under ROS_HOME; none keeps nothing.",
            has_default=not is_lockstep,
        )
        self.path = None
        if not (learner and common):
            return
        mark = "" if share == WHOLE else f".{share.number}of{share.total}"
        self.path = path = common.parent / f"{common.stem}{mark}{common.suffix}"
        if (source := path if path.exists() else common).exists():
            try:
                learner.resume(storage.load(node.scenario, source))
            except storage.OtherSiteError as error:
                if source == path:
                    node.get_logger().warning(f"{error}; it is kept as {keep_copy(path)}")
                    path.unlink()
                else:
                    node.get_logger().warning(f"{error}; this share learns anew")
        self._saved = learner.knowledge
        node.get_logger().info(f"learnt figures are kept in {path}")
        node.every(_SECONDS, self.save)

    def save(self) -> None:
        if self.path and self._learner and self._learner.knowledge is not self._saved:
            try:
                storage.save(self._learner.knowledge, self._node.scenario, self.path)
                self._saved = self._learner.knowledge
            except (InputError, OSError) as error:
                self._node.drops.add("learnt_file", str(error))
