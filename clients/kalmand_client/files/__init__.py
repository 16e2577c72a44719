"""Read logs, as people save them, into measurements."""

from kalmand_client.files.options import FileError, ReadOptions
from kalmand_client.files.reader import read
from kalmand_client.files.recording import Recording

__all__ = ["FileError", "ReadOptions", "Recording", "read"]
