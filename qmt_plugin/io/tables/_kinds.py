"""What kind of file some content is, whatever its name."""

import gzip
import io
import re
import zipfile
from typing import Literal, TextIO, TypeAlias

from qmt_plugin.base._checks import MAX_ARRAY_BYTES
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._files import decode, parsing

Kind: TypeAlias = Literal["numpy", "workbook", "json", "text"]

_EXPORT = "and save the table as CSV, or its arrays with numpy.savez"
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or an encrypted Excel file. Save it as xlsx or CSV",
    rb"MATLAB \d|# Created by Octave": f"a MATLAB file. Open it with scipy.io.loadmat, {_EXPORT}",
    rb"\x89HDF": f"an HDF5 file. Open it with h5py, {_EXPORT}",
    rb"PAR1\x15|ARROW1\0": f"a Parquet or Arrow file. Open it with pandas, {_EXPORT}",
    rb"SQLite format 3\0": "an SQLite database. Export the table as CSV",
    rb"\x80[\x02-\x05]": f"a Python pickle, which can run code. If it is safe, load it {_EXPORT}",
    rb"BZh\d1AY": "a bzip2 archive. Unpack it first",
    rb"\xfd7zXZ\0": "an xz archive. Unpack it first",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar": "an archive of files. Unpack it first",
    rb"QISKIT[\x01-\x1f]": "a QPY file of circuits. Run them, and save their results",
    rb"(\s|//[^\n]*\n)*OPENQASM ": "an OpenQASM circuit. Characterise it with qmt run",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": "a PDF file or a picture. Give the table behind it",
    rb"\s*<(?i:!doctype html|html|\?xml)": "an HTML or XML page. Save its table as CSV",
}
_HEAD = 4096


def unpacked(content: bytes) -> bytes:
    """Return what gzip packed, or the one table or result in a zip archive, or else the content."""
    if content.startswith(b"\x1f\x8b"):
        with parsing("a gzip file"), gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            whole = io.BytesIO()
            while piece := stream.read(2**24):
                _require_small(whole.write(piece) and whole.tell())
            return whole.getvalue()
    if not content.startswith(b"PK\x03\x04"):
        return content
    with parsing("a zip archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        _require_small(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not re.match("__MACOSX/|.*/$", name)]
        if "[Content_Types].xml" in names or names[0].endswith(".npy"):
            return content
        if "content.xml" in names:
            raise InputError("This is an OpenDocument file. Save it as xlsx or CSV.")
        # IBM's download of a job has its result beside its description.
        results = [name for name in names if re.search(r"result\.(json|txt)$", name)]
        if len(results or names) > 1:
            raise InputError(f"This is a zip archive of {len(names)} files. Unpack it first.")
        return archive.read((results or names)[0])


def kind_of(content: bytes) -> Kind:
    """Tell the kinds that can be read apart, and name any other that is known."""
    if content.startswith(b"\x93NUMPY"):
        return "numpy"
    if content.startswith(b"PK\x03\x04"):
        with parsing("a zip archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            _require_small(sum(member.file_size for member in archive.infolist()))
            return "numpy" if archive.namelist()[0].endswith(".npy") else "workbook"
    for start, what in _FOREIGN.items():
        if re.match(start, content[:_HEAD], re.DOTALL):
            raise InputError(f"This is {what}.")
    start_of_text = "".join(text_stream(content).read(_HEAD).lstrip("\ufeff").split())
    return "json" if start_of_text.startswith(("{", "[{", "[[", "[]")) else "text"


def text_stream(content: bytes) -> TextIO:
    """Open text with any line ends. Plain text is not copied."""
    is_plain = content.isascii() and b"\0" not in content[:64]
    return io.TextIOWrapper(io.BytesIO(content if is_plain else decode(content).encode()), "utf-8")


def _require_small(size: int) -> None:
    if size > MAX_ARRAY_BYTES:
        raise InputError(f"The file unpacks to over {MAX_ARRAY_BYTES >> 30} GiB.")
