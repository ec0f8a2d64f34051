"""The ways in which editors save a text file."""

SAVES = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 without a mark": lambda text: text.encode("utf-16-le"),
    "comments": lambda text: ("# caf\xe9\n\n" + text.replace("\n", "  # note\n\n")).encode("latin-1"),
    "tabs": lambda text: text.replace("\n  ", "\n\t").replace(" ", "\t").encode(),
}
