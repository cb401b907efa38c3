"""Messages about names that do not exist."""

import difflib
from collections.abc import Iterable
from itertools import islice


def unknown(kind: str, name: object, known: Iterable[object], where: str = "") -> ValueError:
    """The error for a `kind` of thing called `name`, with the nearest of the `known` ones."""
    names = [str(other) for other in islice(known, 10_000)]
    folded = {other.casefold(): other for other in names}
    nearest = difflib.get_close_matches(str(name)[:200].casefold(), folded, n=1, cutoff=0.5)
    message = f"Unknown {kind} {name!r}{' in ' + where if where else ''}."
    if nearest:
        message += f" Did you mean {folded[nearest[0]]!r}?"
    plural = kind.removesuffix("s") + "s"
    if not names:
        return ValueError(f"{message} There are no {plural} yet: define it first.")
    listed = ", ".join(names[:12]) + (", …" if len(names) > 12 else "")
    return ValueError(f"{message} The {plural} are: {listed}.")
