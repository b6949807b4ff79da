"""Figures as files, in the format that a name asks for."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import write_atomically, writing


def image_name(path: str) -> str:
    """Return the name that Matplotlib would write: without a suffix, it adds its default."""
    return (
        path if _format(path) else f"{path.rstrip('.')}.{FigureCanvasBase.get_default_filetype()}"
    )


def require_format(path: str) -> None:
    """Refuse a format that is unknown, or needs a program that is missing, by trying it."""
    trial = Figure(figsize=(1, 1))
    trial.text(0, 0, "0")
    _rendered(trial, path)


def write_image(figure: Figure, path: str) -> None:
    """Replace a file by a figure in one step."""
    for name, content in _rendered(figure, path).items():
        write_atomically(os.path.join(os.path.dirname(path), name), content)


def _format(path: str) -> str:
    return os.path.splitext(path)[1][1:]


def _rendered(figure: Figure, path: str) -> dict[str, bytes]:
    # A folder and not a buffer, since PGF keeps its raster images in files beside the figure.
    with writing(path), TemporaryDirectory() as folder:
        try:
            figure.savefig(Path(folder, os.path.basename(path)))
        except (OSError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"The figure cannot be saved as {path}: {str(error).rstrip('.')}. The formats "
                "png, pdf and svg need no other program."
            ) from error
        return {file.name: file.read_bytes() for file in Path(folder).iterdir()}
