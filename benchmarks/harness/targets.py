"""How a table says whether a ratio reaches its target."""


def verdict(ratio: float, required: float, aim: float = float("inf")) -> str:
    return "aim met" if ratio >= aim else "met" if ratio >= required else "missed"
