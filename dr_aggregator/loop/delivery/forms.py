"""The parts of messages that serve reserves, and the rounds in which an aggregator talks to its loads."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from pydantic import Field

from dr_aggregator.flexibility.sets.interface import Direction
from dr_aggregator.schema import Array, Model

MOST_COPIES = 99

Heard = Mapping[str, Mapping[str, Any]]  # attribute -> sender -> message


class Round(NamedTuple):
    """Messages on one attribute, by load, and those who must then send each of these attributes."""

    attribute: str
    messages: dict[str, Any]
    senders: Mapping[str, Collection[str]]


class Rehearsal(Model):
    """A call to try on copies of the loads."""

    direction: Direction
    profiles_mw: Array  # (N, H), for each load offered
    copies: int = Field(ge=1, le=MOST_COPIES)


class Call(Model):
    """Follow the profiles that were rehearsed for this direction when `period` was 0."""

    direction: Direction
    period: int = Field(ge=0)


class ReserveRow(Model):
    """One step's offer, as in reserves.csv."""

    time: str
    offered_mw: float
    called: int = 0
    delivered_mw: float | None = None
    met: int | None = None
    direction: Direction
    hours: float
    probability: float
    price: float | None = None
