"""Keeps the parameters that the fusion node learns in a file, so that they survive a restart."""

from contextlib import suppress
from pathlib import Path

from sensorsel_ros.common.errors import InputError
from sensorsel_ros.fitting import storage
from sensorsel_ros.fitting.learner import Learner
from sensorsel_ros.recording.outputs import keep_copy
from sensorsel_ros.ros.base import BaseNode
from sensorsel_ros.tracking.shares import WHOLE, Share

_SAVE_PERIOD = 30.0  # seconds; little is lost in a crash, and flash memory is spared


class LearntFile:
    """Loads the file into a learner, and saves its posterior. A lockstep keeps none by default.

    A share has a file of its own, such as `learnt.2of4.json`. Until that exists, it starts from the
    common file, which it never writes.
    """

    def __init__(
        self, node: BaseNode, learner: Learner | None, share: Share, *, is_lockstep: bool
    ) -> None:
        self._node = node
        self._learner = learner
        self._needs_backup = False  # The file is another site's, and there is no copy of it yet.
        self.path: Path | None = None
        common_path = node.state_file(
            "learnt_file",
            "Where learnt parameters are kept. Empty is under ROS_HOME; none keeps nothing.",
            has_default=not is_lockstep,
        )
        if not (learner and common_path):
            return
        share_suffix = "" if share == WHOLE else f".{share.number}of{share.total}"
        self.path = common_path.parent / f"{common_path.stem}{share_suffix}{common_path.suffix}"

        source = self.path if _exists(self.path) else common_path
        if _exists(source):
            try:
                learner.resume(storage.load(node.scenario, source))
            except storage.OtherSiteError as error:
                node.get_logger().warning(f"{error}; this node learns anew")
                if source == self.path:
                    self._needs_backup = True
                    self._back_up(self.path)
        self._saved_posterior = learner.posterior
        if not self._needs_backup:
            node.get_logger().info(f"learnt parameters are kept in {self.path}")
        node.call_every(_SAVE_PERIOD, self.save)

    def save(self) -> None:
        """Write the posterior if it has changed, but never over another site's only file."""
        if not (self.path and self._learner) or self._learner.posterior is self._saved_posterior:
            return
        if self._needs_backup:
            self._back_up(self.path)
        if self._needs_backup:  # It failed again.
            return
        try:
            storage.save(self._learner.posterior, self._node.scenario, self.path)
            self._saved_posterior = self._learner.posterior
        except (InputError, OSError) as error:
            self._node.drops.add("learnt_file", str(error))

    def _back_up(self, path: Path) -> None:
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
        self._needs_backup = False


def _exists(path: Path) -> bool:
    """Tell whether a file exists. Raises InputError if that cannot be found out."""
    try:
        return path.exists()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}); set learnt_file to another, or to none"
        ) from None
