"""Refuse XML that would take minutes or gigabytes to parse, though it holds little data."""

from collections.abc import Sequence

from scenarios.errors import ScenarioError

# The number of elements that a document may have besides those that belong to its values. The
# styles of a heavily formatted workbook take about 300,000, and parsing this many takes seconds.
MAX_EMPTY_ELEMENTS = 500_000


def check_xml(name: str, xml: bytes, value_tags: Sequence[str], elements_per_value: int) -> None:
    """Raise an error if XML defines entities, or has too many elements that hold no value.

    Values are in the elements named `value_tags`, and each accounts for up to `elements_per_value`
    elements. The tags are counted without parsing, which takes a moment even at the size limit.
    """
    xml = xml.replace(b"\0", b"")  # UTF-16 then has the same tags as UTF-8
    if b"<!ENTITY" in xml:
        raise ScenarioError(
            f"{name} defines XML entities, which can expand without limit and are not read. "
            "Download or save it again."
        )
    elements = xml.count(b"<") - xml.count(b"</")
    if elements <= MAX_EMPTY_ELEMENTS:
        return
    values = sum(
        xml.count(f"</{tag}>".encode())
        + xml.count(f":{tag}>".encode()) // 2
        - xml.count(f"<{tag}></{tag}>".encode())
        for tag in value_tags
    )
    if elements - elements_per_value * values > MAX_EMPTY_ELEMENTS:
        raise ScenarioError(
            f"{name} is past the limit of {MAX_EMPTY_ELEMENTS:,} empty cells or other XML "
            "elements. Save only its data, as CSV."
        )
