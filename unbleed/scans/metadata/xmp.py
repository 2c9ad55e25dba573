"""XMP packets: merged, cleared of what no longer holds, and added to."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from typing import Any

from lxml import etree

NAMESPACES = {
    "x": "adobe:ns:meta/",
    "rdf": "http://www.w3.org/1999/02/22-rdf-syntax-ns#",
    "dc": "http://purl.org/dc/elements/1.1/",
    "exif": "http://ns.adobe.com/exif/1.0/",
    "pdf": "http://ns.adobe.com/pdf/1.3/",
    "stEvt": "http://ns.adobe.com/xap/1.0/sType/ResourceEvent#",
    "tiff": "http://ns.adobe.com/tiff/1.0/",
    "unbleed": "urn:unbleed:xmp:1/",
    "xmp": "http://ns.adobe.com/xap/1.0/",
    "xmpMM": "http://ns.adobe.com/xap/1.0/mm/",
    "xmpNote": "http://ns.adobe.com/xmp/note/",
    "xmpRights": "http://ns.adobe.com/xap/1.0/rights/",
}
_OF_THE_OLD_FILE = (
    *("xmpNote:HasExtendedXMP", "exif:PixelXDimension", "exif:PixelYDimension"),
    *("tiff:ImageWidth", "tiff:ImageLength", "tiff:BitsPerSample", "tiff:Compression"),
    *("tiff:PhotometricInterpretation", "tiff:SamplesPerPixel", "tiff:PlanarConfiguration"),
    *("tiff:YCbCrSubSampling", "tiff:YCbCrPositioning", "pdf:PDFVersion"),
)
# Claims to PDF's standards, pictures and videos that phones embed, and an earlier provenance.
_VOID = re.compile(
    r"\{(http://www\.aiim\.org/pdf(a|ua)/|http://www\.npes\.org/pdfx/|urn:unbleed:"
    r"|http://ns\.google\.com/photos/1\.0/(image|depthmap|container|audio)/)"
)
_PREVIEW = "{http://ns.adobe.com/xap/1.0/g/img/}image"
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_HEADER = '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?>\n'.encode()


def _name(short: str) -> str:
    prefix, _, local = short.partition(":")
    return f"{{{NAMESPACES[prefix]}}}{local}"


def _child(parent: Any, short: str, text: str | None = None) -> Any:
    prefix = short.partition(":")[0]
    child = etree.SubElement(parent, _name(short), nsmap={prefix: NAMESPACES[prefix]})
    child.text = text and _NOT_XML.sub("\ufffd", text)
    return child


def graph_in(packet: bytes) -> Any:
    """Its rdf:RDF element, or None if it has none that can be read."""
    parser = etree.XMLParser(resolve_entities=False, no_network=True, remove_blank_text=True)
    if b"\0" not in packet[:4]:  # in UTF-16, zeros are not padding
        packet = packet.strip(b"\0 \t\r\n")
    for candidate in (packet, packet.decode("latin-1").encode()):
        try:
            root = etree.fromstring(candidate, parser)
        except etree.XMLSyntaxError:
            continue
        etree.strip_elements(root, etree.Entity, with_tail=False)
        return next(root.iter(_name("rdf:RDF")), None)
    return None


class Packet:
    """All the properties of some `packets`. Where two have the same one, the first counts."""

    def __init__(self, packets: Iterable[bytes] = ()) -> None:
        self.root = etree.Element(_name("x:xmpmeta"), nsmap={"x": NAMESPACES["x"]})
        self.graph = _child(self.root, "rdf:RDF")
        for graph in (each for each in map(graph_in, packets) if each is not None):
            self.graph.extend(graph)
            known: set[str] = set()
            for description, name in self._properties():
                if name in known:
                    self._drop(description, name)
                known.add(name)
        about = next(iter(self.graph.xpath("*/@rdf:about", namespaces=NAMESPACES)), "")
        self.own = _child(self.graph, "rdf:Description")
        for description in self.graph.iterchildren(etree.Element):
            description.set(_name("rdf:about"), about)

    def _properties(self) -> list[tuple[Any, str]]:
        return [
            (description, name)
            for description in self.graph.iterchildren(etree.Element)
            for name in (*description.attrib, *(p.tag for p in description.iterchildren("{*}*")))
            if name.startswith("{") and NAMESPACES["rdf"] not in name
        ]

    @staticmethod
    def _drop(description: Any, name: str) -> None:
        if description.attrib.pop(name, None) is None:
            description.remove(description.findall(name)[-1])

    def __bool__(self) -> bool:
        return bool(self._properties())

    def __contains__(self, short: str) -> bool:
        return any(name == _name(short) for _, name in self._properties())

    def value(self, name: str) -> str | None:
        """Of a simple property, by its name with the namespace in braces."""
        found = (d.get(name) or d.findtext(name) for d, own in self._properties() if own == name)
        return next(found, None)

    def renew(self, media_type: str) -> None:
        """For an upright picture in a new file."""
        reset = {"tiff:Orientation": "1", "dc:format": media_type}
        reset = {short: value for short, value in reset.items() if short in self}
        stale = {*map(_name, (*_OF_THE_OLD_FILE, *reset))}
        for description, name in self._properties():
            if name in stale or _VOID.match(name):
                self._drop(description, name)
        self.remove_previews()
        for short, value in reset.items():
            self.add(short, value)

    def remove_previews(self) -> None:
        """They may lie in any property, and show what has since been hidden."""
        self.remove(f"{NAMESPACES['xmp']}}}Thumbnails")
        etree.strip_attributes(self.graph, _PREVIEW)
        etree.strip_elements(self.graph, _PREVIEW)

    def remove(self, namespace: str) -> None:
        for description, name in self._properties():
            if name.startswith(f"{{{namespace}"):
                self._drop(description, name)

    def add(self, short: str, value: str | list[str], container: str = "Bag") -> None:
        """A list goes in a `container`: "Bag", "Seq", or "Alt" for a text that has a language."""
        added = _child(self.own, short, value if isinstance(value, str) else None)
        if isinstance(value, list):
            items = _child(added, f"rdf:{container}")
            for item in (_child(items, "rdf:li", text) for text in value):
                if container == "Alt":
                    item.set("{http://www.w3.org/XML/1998/namespace}lang", "x-default")

    def add_event(self, fields: Mapping[str, str]) -> None:
        found = self.graph.xpath("*/xmpMM:History/rdf:*", namespaces=NAMESPACES)
        history = found[0] if found else _child(_child(self.own, "xmpMM:History"), "rdf:Seq")
        event = _child(history, "rdf:li")
        event.set(_name("rdf:parseType"), "Resource")
        for name, value in fields.items():
            _child(event, f"stEvt:{name}", value)

    def __bytes__(self) -> bytes:
        # Some readers stumble over a namespace that is declared on a property.
        etree.cleanup_namespaces(self.graph, NAMESPACES)
        return _HEADER + etree.tostring(self.root, encoding="utf-8") + b'\n<?xpacket end="w"?>'

    def split(self, limit: int) -> tuple[bytes, bytes]:
        """Move the longest properties out until it fits. Return a digest of those, and them."""
        rest = Packet()
        for description, name in self._properties():
            if (value := description.attrib.pop(name, None)) is not None:
                etree.SubElement(description, name).text = value
        self.add("xmpNote:HasExtendedXMP", "0" * 32)
        note = self.own[-1]
        others = [each for each in self.graph.xpath("*/*") if each is not note]
        others.sort(key=lambda each: len(etree.tostring(each)))
        while others and len(bytes(self)) > limit:
            rest.own.append(others.pop())
        moved = etree.tostring(rest.root, encoding="utf-8")
        note.text = hashlib.md5(moved, usedforsecurity=False).hexdigest().upper()
        return note.text.encode(), moved
