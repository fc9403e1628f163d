"""Names arrive from the network, and must stay text wherever they are shown."""


def printable(text: str) -> str:
    """Spell out whatever a terminal would act on: escapes, line ends, changes of direction."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
