"""Keep what the fusion node learns, so that it survives a restart."""

from contextlib import suppress
from pathlib import Path

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.fitting import storage
from sensorsel_ros.fitting.learner import Learner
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
        self._node = node
        self._learner = learner
        self._is_stale = False  # The file is another site's, and there is no copy of it yet.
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
        source = path if _exists(path) else common
        if _exists(source):
            try:
                learner.resume(storage.load(node.scenario, source))
            except storage.OtherSiteError as error:
                node.get_logger().warning(f"{error}; this node learns anew")
                if source == path:
                    self._is_stale = True
                    self._set_aside(path)
        self._saved = learner.posterior
        if not self._is_stale:
            node.get_logger().info(f"learnt figures are kept in {path}")
        node.every(_SECONDS, self.save)

    def save(self) -> None:
        """Write what was learnt since the last save, but never over the only copy of a file."""
        if not (self.path and self._learner) or self._learner.posterior is self._saved:
            return
        if self._is_stale:
            self._set_aside(self.path)
        if self._is_stale:
            return
        try:
            storage.save(self._learner.posterior, self._node.scenario, self.path)
            self._saved = self._learner.posterior
        except (InputError, OSError) as error:
            self._node.drops.add("learnt_file", str(error))

    def _set_aside(self, path: Path) -> None:
        """Move another site's file to NAME.1.bak, or report why it must stay."""
        try:
            copy = keep_copy(path)
        except FileNotFoundError:  # Someone has moved it away meanwhile.
            pass
        except OSError as error:
            self._node.drops.add(
                "learnt_file",
                f"{path}: no copy of it can be made ({error.strerror or error}), so it is left as "
                "it is, and nothing new is saved; make room, move it away, or set learnt_file",
            )
            return
        else:
            self._node.get_logger().warning(f"{path} is kept as {copy}")
            with suppress(OSError):  # The next save replaces it, or says why it cannot.
                path.unlink()
        self._is_stale = False


def _exists(path: Path) -> bool:
    """Tell whether a file exists. Raises InputError if that cannot be found out."""
    try:
        return path.exists()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}); set learnt_file to another, or to none"
        ) from None
