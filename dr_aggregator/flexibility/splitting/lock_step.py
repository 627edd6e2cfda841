"""The searches of many sites, advanced together so that one pass over the loads serves them all.

A search is a generator. It yields a question about its own site's loads, and is sent the answer.
"""

from collections.abc import Callable, Generator, Iterator
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np

from dr_aggregator.flexibility.arrays import FloatArray, Indices
from dr_aggregator.flexibility.sets.interface import Responder, Response

Result = TypeVar("Result")
Kind = Literal["respond", "estimate", "support", "commit"]
Asking: TypeAlias = Generator[tuple[Kind, FloatArray], Any, Result]
Respond = Callable[[FloatArray], Asking[Response]]

_SITES_AT_ONCE = 256  # each search holds a few D × D matrices


class Priced(Protocol):
    def cheapest_at(self, prices: FloatArray, at: Indices) -> FloatArray: ...


def respond(signal: FloatArray) -> Asking[Response]:
    return (yield "respond", signal)


def estimate(signal: FloatArray) -> Asking[Response]:
    return (yield "estimate", signal)


def run_searches(
    search: Callable[[int], Asking[Result]], responder: Responder, loads: Priced
) -> Iterator[tuple[int, Result]]:
    """Run `search(site)` for each site that has loads; yield the sites with their results as they end."""
    sites = np.flatnonzero(responder.weight_sums).tolist()
    for first in range(0, len(sites), _SITES_AT_ONCE):
        searches = {site: search(site) for site in sites[first : first + _SITES_AT_ONCE]}
        answers: dict[int, Any] = dict.fromkeys(searches)
        questions: dict[Kind, dict[int, FloatArray]] = {
            "estimate": {},
            "respond": {},
            "support": {},
            "commit": {},
        }
        while answers:
            for site, answer in answers.items():
                try:
                    kind, argument = searches[site].send(answer)
                    questions[kind][site] = argument
                except StopIteration as ended:
                    yield site, ended.value
            answers = {}
            for kind, asked in questions.items():
                # Committing goes over every load, so it waits until all the sites are ready for it.
                if asked and not (kind == "commit" and answers):
                    found = _answers(
                        kind, np.array(list(asked.values())), np.array(list(asked)), responder, loads
                    )
                    answers.update(zip(asked, found, strict=True))
                    asked.clear()


def _answers(kind: Kind, arguments: FloatArray, at: Indices, responder: Responder, loads: Priced) -> Any:
    if kind == "commit":
        return responder.commit_at(arguments, at)
    if kind == "support":
        return (loads.cheapest_at(-arguments[:, None], at)[:, 0] * arguments).sum(axis=1)
    return map(responder.respond_at(arguments, at, rough=kind == "estimate").one, range(len(at)))
