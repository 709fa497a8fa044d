"""Every list in the API is a page of items, with the address of the next page."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Generic, TypeVar

from fastapi import Depends, Query, Request
from pydantic import BaseModel, Field

from bodyhub_cloud.web.http.rendering import address_with

Item = TypeVar("Item")


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: str | None = Field(description="The next page's address, or null on the last page.")


@dataclass(frozen=True)
class Window:
    request: Request
    offset: int
    limit: int

    def of(self, items: Sequence[Item]) -> Sequence[Item]:
        return items[self.offset : self.offset + self.limit]

    def next(self, total: int) -> str | None:
        end = self.offset + self.limit
        return address_with(self.request, offset=end) if end < total else None

    def page(self, items: Sequence[Item]) -> Page[Item]:
        """This window's part of a whole list."""
        return Page(items=list(self.of(items)), next=self.next(len(items)))


async def _window(
    request: Request,
    offset: Annotated[int, Query(ge=0, le=10**9, description="How many items to skip.")] = 0,
    limit: Annotated[int, Query(ge=1, le=1000, description="The most items to return.")] = 100,
) -> Window:
    return Window(request, offset, limit)


Paging = Annotated[Window, Depends(_window)]


def turn_to(page: int, total: int, size: int) -> tuple[int, int]:
    """A numbered page and its offset. A list that has shrunk meanwhile shows its last page."""
    page = min(page, max(total - 1, 0) // size + 1)
    return page, (page - 1) * size
