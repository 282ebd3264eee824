"""Phrases shared by the data layer's messages."""


def option(name: str, value: object = True) -> str:
    """Spell an option for Python and for the command line: `strand='x' (--strand x)`."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    if isinstance(value, list):
        return f"{name}={value!r} ({' '.join(f'--{flag} {item}' for item in value)})"
    return f"{name}={value!r} (--{flag} {value})"


def plural(number: int, noun: str) -> str:
    """Count something: "1 library", "1,200 libraries"."""
    if number != 1:
        noun = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{number:,} {noun}"


def as_text(label: object) -> str:
    """A label as it is written within a longer one: 4.0 is "4"."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
