"""Pieces of the messages that users read."""


def printable(text: str) -> str:
    """Escapes what a terminal would obey or hide, so that a file's name or content stays text."""
    if text.isprintable():
        return text
    return "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in text)


def counted(number: int, thing: str) -> str:
    """Returns `1 event` or `2,000 events`."""
    return f"{number:,} {thing}{'' if number == 1 else 's'}"
