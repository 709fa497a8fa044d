"""Whether all that a release answered is still answered the same. New fields pass."""

import math


def differences(old, new, where="", *, rel=1e-6, tolerance=0.0):
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key in new:
                yield from differences(
                    value, new[key], f"{where}.{key}", rel=rel, tolerance=tolerance
                )
            else:
                yield f"{where}.{key} is gone"
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            yield f"{where} had {len(old)} items, and has {len(new)}"
            return
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{where}[{index}]", rel=rel, tolerance=tolerance)
    elif not _same(old, new, rel, tolerance):
        yield f"{where} was {old!r}, and is {new!r}"


def _same(old, new, rel, tolerance):
    if type(old) is float and type(new) in (int, float):
        return math.isclose(old, new, rel_tol=rel, abs_tol=tolerance)
    return old == new and isinstance(old, bool) == isinstance(new, bool)


def require_none(problems):
    problems = list(problems)
    assert not problems, f"{len(problems)} broke since the release:\n" + "\n".join(problems[:40])
