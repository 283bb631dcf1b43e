"""The choice of a TIFF's page, which must hold the data and not a preview of them.

A preview has fewer pixels over the same field. Read with the data's pixel size, it shows a shorter
moiré, and so a larger twist.
"""

from __future__ import annotations

from typing import Any

from ...errors import warn_accuracy
from .base import EXPORT, ImageFile

#: Tags from this number on are a vendor's own.
_FIRST_PRIVATE_TAG = 32768
#: These private tags may be large, and hold no other pixels of the scan: Photoshop's resources and
#: layers, a colour profile, ImageJ's overlays, and the settings of Zeiss's and FEI's microscopes.
_HARMLESS_TAGS = (34377, 37724, 34675, 50839, 34118, 34119, 34682, 34683)
#: TIFF's code for a tag of text.
_TEXT = 2
#: Fewer bytes than this, which are 64 × 64 pixels of 16 bits, are taken for settings and not data.
_MIN_DATA_BYTES = 8192
#: A page's directory of tags, with any padding, takes at most about this many bytes.
_DIRECTORY_BYTES = 1024


def data_page(source: ImageFile, file: Any) -> tuple[int, tuple[str, ...]]:
    """Return the index of the page to read in an open TIFF, and the notes on that choice.

    A page that is marked as reduced is no channel. InputError is raised if the data lie where they
    cannot be read.
    """
    every_page = [page.aspage() for page in file.pages]
    pages = {index: page for index, page in enumerate(every_page) if not page.is_reduced}
    if not pages:
        raise source.unsupported("has only a preview among its pages, and its data elsewhere")
    # ImageJ and OME describe their pages, so an unmarked one is no preview.
    is_described = file.is_imagej or file.is_ome
    first = next(iter(pages))
    best = first if is_described else max(pages, key=lambda index: _detail(pages[index]))
    options = ((str(index), index) for index in pages)
    index, notes = source.chosen(options, default=str(best))
    page = pages[index]
    if len(pages) < len(every_page):
        notes += ("its pages of reduced resolution are not read",)
    if _detail(page) < _detail(pages[best]) and not is_described:
        warn_accuracy(
            f"Page {index} of {source.name} has {_size(page)}, and may be a preview of page "
            f"{best}, which has {_size(pages[best])}. Check that the scale is that of page {index}."
        )
    elif source.channel is None and index != first:
        notes += (f"page {first}, with {_size(pages[first])}, is taken for a preview",)
    _refuse_hidden_data(source, page)
    if not is_described:
        _doubt_spare_bytes(source, every_page, page, file.filehandle.size)
    return index, notes


def _detail(page: Any) -> tuple[bool, int]:
    """Return a page's rank as data: first whether it has more than 8 bits, and then its pixels."""
    return page.bitspersample > 8, page.imagelength * page.imagewidth


def _size(page: Any) -> str:
    """Return a page's size in words."""
    return f"{page.imagewidth} × {page.imagelength} pixels of {page.bitspersample} bits"


def _room_for_data(page: Any) -> int:
    """Return the fewest bytes that could hold the data of which a page is a preview."""
    page_bytes = page.imagelength * page.imagewidth * page.bitspersample // 8
    return int(max(page_bytes, _MIN_DATA_BYTES))


def _refuse_hidden_data(source: ImageFile, page: Any) -> None:
    """Raise InputError if a page has a finer one below it, or a vendor's tag of the data's size."""
    for inner in page.pages or ():
        if _detail(inner.aspage()) > _detail(page):
            raise source.unsupported(f"shows a preview of {_size(page)}, with its data in a SubIFD")
    for tag in page.tags:
        is_unknown = tag.code >= _FIRST_PRIVATE_TAG and tag.code not in _HARMLESS_TAGS
        if is_unknown and tag.dtype != _TEXT and tag.valuebytecount >= _room_for_data(page):
            raise source.unsupported(
                f"seems to show a preview of {_size(page)}, with its data in the "
                f"{tag.valuebytecount:,} bytes of a vendor's tag {tag.code}"
            )


def _doubt_spare_bytes(source: ImageFile, pages: list[Any], page: Any, file_size: int) -> None:
    """Warn if the bytes outside all pages and tags could hold the data behind an 8-bit page.

    That is no proof, since an editor may leave an old image behind in the file.
    """
    if page.bitspersample > 8:
        return
    spare = file_size
    for outer in pages:
        for each in (outer, *(outer.pages or ())):
            tag_bytes = sum(tag.valuebytecount for tag in each.aspage().tags)
            spare -= sum(each.databytecounts) + tag_bytes + _DIRECTORY_BYTES
    if spare >= _room_for_data(page):
        warn_accuracy(
            f"{source.name} has about {spare:,} bytes outside its pages, so its {_size(page)} may "
            f"be a preview. If the scan had more pixels, the scale may be wrong. {EXPORT}"
        )
