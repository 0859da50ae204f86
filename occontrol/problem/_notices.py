"""Warnings that print as sentences, and that code can tell apart without reading them."""

from collections.abc import Iterable
from enum import Enum


class Topic(Enum):
    """What a warning is about. The values are written to saved solutions."""

    OTHER = "other"
    BEATEN = "beaten"
    CHATTERING = "chattering"
    COARSE_GRID = "coarse-grid"
    COLLOCATION = "collocation"
    FLAT = "flat"
    IMPULSE = "impulse"
    NEGATIVE = "negative"
    REDUNDANT = "redundant"
    SEARCH_BUDGET = "search-budget"
    SEVERAL_OPTIMA = "several-optima"
    UNFINISHED = "unfinished"
    UNSTABLE = "unstable"
    UNSTABLE_COSTATES = "unstable-costates"


class Notice(str):
    """A warning's text, with its topic."""

    topic: Topic

    def __new__(cls, text: str, topic: Topic = Topic.OTHER) -> "Notice":
        notice = super().__new__(cls, text)
        notice.topic = topic
        return notice


def topic_of(warning: str) -> Topic:
    return warning.topic if isinstance(warning, Notice) else Topic.OTHER


def warns_of(warnings: Iterable[str], topic: Topic) -> bool:
    return any(topic_of(warning) is topic for warning in warnings)
