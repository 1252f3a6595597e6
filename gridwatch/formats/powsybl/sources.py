"""Gather what pypowsybl is to import: clean UTF-8 text under names it knows, within the size limit."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from gridwatch import files
from gridwatch.errors import InputError
from gridwatch.formats.powsybl import ucte

_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")
_DECLARED_ENCODING = re.compile(rb"\A\s*<\?xml[^>]*encoding=[\"']([\w.-]+)")
_SUFFIXES = (".xml", ".xiidm", ".iidm", ".jiidm", ".biidm", ".raw", ".rawx", ".uct")
_DEEPEST_ARCHIVE = 2  # CGMES is exchanged as an archive of archives, one to a profile


def gather(file: Path, form: str) -> dict[str, bytes]:
    """`form` is a format's usual suffix, "zip", or "cgmes" for a folder or one CIM file."""
    if file.is_dir():
        members = [each for each in sorted(file.iterdir()) if files.plain_suffix(each) in (".xml", ".zip")]
        found = (item for each in members for item in _unpack(each.name, files.read_bytes(each), file))
    elif form == "zip":
        found = (item for item in _unpack("network.zip", files.read_bytes(file), file))
    else:
        suffix = ".xml" if form == "cgmes" else f".{form}"
        return {f"network{suffix}": _clean(files.read_bytes(file), suffix, file)}
    sources, size = {}, 0
    for number, (name, content) in enumerate(found):
        if (size := size + len(content)) > files.MAX_BYTES:
            raise files.too_large(files.MAX_BYTES, file)
        suffix = files.plain_suffix(name)
        sources[f"network_{number}{suffix}"] = _clean(content, suffix, file / name)
    if not sources:
        raise InputError("it holds no CGMES profiles or other network file", file)
    if len(sources) == 1:
        return {name.replace("_0", ""): content for name, content in sources.items()}
    if any(not name.endswith(".xml") or b"/schema/iidm/" in text[:2000] for name, text in sources.items()):
        raise InputError("it holds several networks; give one of them", file)
    return sources


def require_state(sources: dict[str, bytes], file: Path) -> None:
    """Given CGMES equipment alone, the importer would make up a grid without load. CIM 14 has no SSH."""
    profiles = [text for text in sources.values() if re.search(rb"CIM-schema-cim16|CIM100", text[:4000])]
    if profiles and not any(b"SteadyStateHypothesis" in text for text in profiles):
        raise InputError(
            "it has no SSH profile; give the archive or folder with all the CGMES profiles", file
        )


def _unpack(name: str, content: bytes, file: Path, depth: int = 0) -> Iterator[tuple[str, bytes]]:
    if files.plain_suffix(name) != ".zip":
        yield name, content
        return
    if depth > _DEEPEST_ARCHIVE:
        raise InputError("archives are nested too deeply", file, name)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > files.MAX_BYTES:
                raise files.too_large(files.MAX_BYTES, file)
            for member in archive.infolist():
                hidden = Path(member.filename).name.startswith(".")  # macOS adds a ._ twin to each file
                if not hidden and Path(member.filename).suffix.lower() in (*_SUFFIXES, ".zip"):
                    with archive.open(member) as packed:
                        yield from _unpack(member.filename, packed.read(member.file_size), file, depth + 1)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"not a readable zip archive ({error})", file) from error


def _clean(content: bytes, suffix: str, file: Path) -> bytes:
    if suffix == ".biidm":
        return content
    declared = _DECLARED_ENCODING.match(content)
    encoding = declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
    text = files.decode(content, file, encoding)
    if suffix == ".uct":
        ucte.require_whole(text, file)
    return _DECLARATION.sub('<?xml version="1.0" encoding="UTF-8"?>', text).encode()
