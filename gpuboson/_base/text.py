"""Pieces of the messages that users read."""


def printable(text: str) -> str:
    """Escapes control and invisible characters, so that a file's name or content prints safely."""
    if text.isprintable():
        return text
    return "".join(
        character if character.isprintable() else ascii(character)[1:-1] for character in text
    )


def counted(number: int, thing: str) -> str:
    """Returns `1 event` or `2,000 events`."""
    return f"{number:,} {thing}{'' if number == 1 else 's'}"
