"""Arithmetic on half-open spans of time."""

from collections.abc import Iterable, Iterator

from bodyhub_shared.samples import SECOND_US

Span = tuple[int, int]  # start_us, end_us


def widen(span: Span, margin_us: int = 0, unit_us: int = 1) -> Span:
    """Add a margin to both ends, then round outwards to whole units."""
    start_us, end_us = span
    return (start_us - margin_us) // unit_us * unit_us, -(
        -(end_us + margin_us) // unit_us
    ) * unit_us


def merge(spans: Iterable[Span]) -> list[Span]:
    """Join the spans that touch or overlap, and sort them."""
    merged: list[Span] = []
    for start_us, end_us in sorted(spans):
        if merged and start_us <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], end_us))
        else:
            merged.append((start_us, end_us))
    return merged


def overlap(first: Span, second: Span) -> Span | None:
    start_us, end_us = max(first[0], second[0]), min(first[1], second[1])
    return (start_us, end_us) if start_us < end_us else None


def without(span: Span, hole: Span) -> list[Span]:
    """What is left of a span when another is taken out of it."""
    parts = (span[0], min(span[1], hole[0])), (max(span[0], hole[1]), span[1])
    return [part for part in parts if part[0] < part[1]]


def within(spans: Iterable[Span], bounds: Span) -> list[Span]:
    return [part for span in spans if (part := overlap(span, bounds))]


def subtract(spans: Iterable[Span], holes: Iterable[Span]) -> list[Span]:
    left = list(spans)
    for hole in holes:
        left = [part for span in left for part in without(span, hole)]
    return left


def length_s(spans: Iterable[Span]) -> int:
    return round(sum(end_us - start_us for start_us, end_us in spans) / SECOND_US)


def split(span: Span, unit_us: int) -> Iterator[Span]:
    """Cut a span at every multiple of the unit."""
    start_us, end_us = span
    for edge_us in range(start_us // unit_us * unit_us, end_us, unit_us):
        yield max(start_us, edge_us), min(end_us, edge_us + unit_us)


def around(starts_us: Iterable[int], length_us: int, margin_us: int = 0) -> list[Span]:
    """What stretches of one length cover, each with a margin."""
    return merge((at_us - margin_us, at_us + length_us + margin_us) for at_us in starts_us)
