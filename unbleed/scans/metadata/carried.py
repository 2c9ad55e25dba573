"""A scan's metadata as it was read, and as a new file takes it."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from PIL.ExifTags import Base as Tag

from unbleed import __version__
from unbleed.scans.metadata import exif, iptc
from unbleed.scans.metadata.directories import Directory, Value
from unbleed.scans.metadata.xmp import NAMESPACES, Packet, graph_in

SOFTWARE = f"unbleed {__version__}"
# Where a format has no place for plain texts: the property for each keyword, and its container.
_PROPERTIES = {
    "Title": ("dc:title", "Alt"),
    "Author": ("dc:creator", "Seq"),
    "Description": ("dc:description", "Alt"),
    "Copyright": ("dc:rights", "Alt"),
    "Keywords": ("dc:subject", "Bag"),
    "Comment": ("exif:UserComment", "Alt"),
    "Copyrighted": ("xmpRights:Marked", ""),
    "Rights URL": ("xmpRights:WebStatement", ""),
}


@dataclass(frozen=True)
class Metadata:
    """`texts` are PNG's, JPEG's comments and the like, by keyword. `damaged` names lost parts."""

    tags: Directory = field(default_factory=dict)
    xmp: tuple[bytes, ...] = ()
    iptc: bytes = b""
    texts: tuple[tuple[str, str], ...] = ()
    damaged: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        tags: tuple[Directory, bool] = ({}, True),
        xmp: Iterable[bytes] = (),
        records: bytes = b"",
        texts: Iterable[tuple[str, str]] = (),
    ) -> Self:
        """`tags` come with whether they are whole, and may hold XMP and IPTC themselves."""
        found, whole = tags
        packets = [each for each in (*xmp, exif.data(found, exif.XMP)) if each.strip(b"\0 \n")]
        readable = tuple(each for each in packets if graph_in(each) is not None)
        places = (records, *(exif.data(found, tag) for tag in (exif.IPTC, exif.PHOTOSHOP)))
        texts = [*texts, *((k, decoded(v)) for each in places for k, v in iptc.rights(each))]
        return cls(
            exif.descriptive(found),
            readable,
            next(filter(None, map(iptc.records, places)), b""),
            tuple((keyword, text) for keyword, text in texts if text),
            ("EXIF",) * (not whole) + ("XMP",) * (len(readable) < len(packets)),
        )

    def before(self, other: "Metadata") -> "Metadata":
        """With what only the `other` has."""
        return Metadata(
            self.tags or other.tags,
            self.xmp + other.xmp,
            self.iptc or other.iptc,
            self.texts + other.texts,
            self.damaged + other.damaged,
        )


def orientation(tags: Directory, metadata: Metadata) -> int:
    """EXIF's or, if that states none, XMP's."""
    if Tag.Orientation in tags or not metadata.xmp:
        return exif.orientation(tags)
    stated = (Packet(metadata.xmp).value(f"{{{NAMESPACES['tiff']}}}Orientation") or "").strip()
    return int(stated) if stated in tuple("12345678") else 1


def decoded(text: bytes) -> str:
    """Text whose encoding no one states."""
    try:
        return text.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        return text.rstrip(b"\0").decode("latin-1")


@dataclass(frozen=True)
class Provenance:
    """`outcome` is what was done, such as "restored". `sources` are (name, SHA-256 or None)."""

    outcome: str
    settings: Mapping[str, Any]
    sources: tuple[tuple[str, str | None], ...]

    def event(self) -> dict[str, str]:
        """For XMP's history. It has no date, so that the same run gives the same bytes."""
        sources = [{"name": name, "sha256": digest} for name, digest in self.sources]
        said = {"outcome": self.outcome, "settings": self.settings, "sources": sources}
        action = "converted" if self.outcome == "unchanged" else "edited"
        return {"action": action, "softwareAgent": SOFTWARE, "parameters": _json(said)}

    def write_into(self, packet: Packet) -> None:
        packet.add_event(self.event())
        packet.add("unbleed:Version", __version__)
        packet.add("unbleed:Outcome", self.outcome)
        packet.add("unbleed:Settings", _json(self.settings))
        name, digest = self.sources[0]
        packet.add("unbleed:SourceName", name)
        if digest:
            packet.add("unbleed:SourceSHA256", digest)


def _json(content: Any) -> str:
    return json.dumps(content, sort_keys=True, default=lambda value: value.tolist())


@dataclass(frozen=True)
class Outgoing:
    """Metadata for a new file."""

    tags: Directory = field(default_factory=dict)
    xmp: Packet = field(default_factory=Packet)
    iptc: bytes = b""
    texts: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(
        cls, metadata: Metadata, shape: tuple[int, ...], media_type: str, made: Provenance | None
    ) -> Self:
        packet, tags = Packet(metadata.xmp), dict(exif.resized(metadata.tags, *shape[:2]))
        packet.renew(media_type)
        if made:
            scanner = decoded(exif.data(tags, Tag.Software))
            if scanner and "xmp:CreatorTool" not in packet:
                packet.add("xmp:CreatorTool", scanner)
            elif scanner:
                packet.add("unbleed:SourceSoftware", scanner)
            tags[Tag.Software] = Value.text(SOFTWARE)
            made.write_into(packet)
        outgoing = cls(tags, packet, metadata.iptc, metadata.texts)
        return outgoing if media_type == "image/png" else outgoing._with_texts_in_xmp()

    def _with_texts_in_xmp(self) -> Self:
        others = []
        for keyword, text in self.texts:
            name, container = _PROPERTIES.get(keyword, ("", ""))
            if name and name not in self.xmp:
                self.xmp.add(name, [text] if container else text, container)
            else:
                others.append(f"{keyword}: {text}")
        if others:
            self.xmp.add("unbleed:Texts", others)
        return replace(self, texts=tuple(each for each in self.texts if each[0] == "Comment"))
