"""Read a user's text file."""

from pathlib import Path

from lorentz_gym.physics.errors import InputError


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text with Unix line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > most_bytes:
        raise InputError(f"{path} is past the limit of {most_bytes:,} bytes. Shorten it.")
    return data.decode("utf-8-sig").replace("\r\n", "\n")
