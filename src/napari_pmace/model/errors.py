"""Our exceptions. None derives from RuntimeError, which napari's workers swallow."""

from napari_pmace.model.messages import Message


class InputError(ValueError):
    """Input that cannot be used. The message names the source, the cause and the remedy."""

    @property
    def message(self) -> Message:
        """The text, with the settings that it names as data, which `str(error)` loses."""
        match self.args:
            case (Message() as message,):
                return message
        return Message(str(self))


class Cancelled(Exception):
    """Raised by a progress callback to abandon the work that called it."""
