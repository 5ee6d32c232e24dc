"""Small pieces of the notes and warnings."""


def counted(count: int, noun: str) -> str:
    """Such as "1 outlier" or "3 outliers"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
