"""What in a log defeats caching, each with the rule that would help."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from darecache.advice.queries import Kind, Split, find_splits
from loadgen.simulation.sampling import Sampler
from loadgen.traces.report import ReadReport, quoted
from proxy.settings import Rule

IGNORE_EVERY_QUERY = '[[rules]]\nignore_query = ["*"]'
_NOTABLE_SHARE = 0.1
_SHARE_OF_SINGLE_REQUESTS = 0.3


@dataclass(frozen=True)
class Finding:
    text: str
    rule: str | None = None
    """TOML for the configuration file."""


def find_obstacles(names: Sequence[str], whole: Sampler, report: ReadReport) -> list[Finding]:
    splits = find_splits(
        names, whole.sizes.data if report.has_sizes else [1] * len(names), whole.requests
    )
    findings = list(map(_of_split, splits))
    explained = sum(split.request_share for split in splits)
    single = int((whole.counts == 1).sum()) / whole.requests
    if single - explained >= _SHARE_OF_SINGLE_REQUESTS:
        findings.append(
            Finding(
                f"{single:.0%} of the requests are for a URL that nobody asks for again, and no "
                "cache can hit on those. A longer log may show more repeats."
            )
        )
    return findings + list(_of_hosts(report.hosts)) + list(_of_responses(report))


def _of_split(split: Split) -> Finding:
    names = ", ".join(quoted(name)[1:-1] for name in split.parameters)
    subject = (
        f"parameters {names} split" if len(split.parameters) > 1 else f"parameter {names} splits"
    )
    text = (
        f"The query {subject} one object into many URLs, as in {quoted(split.example)}. "
        f"That makes about {split.request_share:.1%} of the requests miss."
    )
    if split.kind is Kind.TRACKING:
        advice = "Only the visitor's browser needs tracking parameters, so the cache can drop them."
        return Finding(f"{text} {advice}", _rule(split.parameters))
    if split.kind is Kind.ACCESS:
        return Finding(
            f"{text} This looks like a signature or a session. A rule that ignored it would hide "
            "it from the origin and could give one user's response to everyone, so none is "
            "offered. URLs that stay the same for an hour or more would be cached."
        )
    globs = [_literal(name) for name in split.parameters]
    path = _literal(split.path) + "*" * (not split.is_one_path)
    if not _fit_a_rule(globs, path):
        return Finding(f"{text} Its name or path has characters that a rule cannot hold.")
    return Finding(
        f"{text} The responses have one size. If you know that they are the same, this rule helps.",
        _rule(globs, path),
    )


def _fit_a_rule(names: Sequence[str], path: str) -> bool:
    try:
        Rule(ignore_query=tuple(names), path=path)
    except ValueError:
        return False
    return all(name.isascii() for name in names)


def _literal(text: str) -> str:
    return re.sub(r"[*?[]", r"[\g<0>]", text)


def _rule(globs: Sequence[str], path: str = "/*") -> str:
    scope = [f"path = {json.dumps(path)}"] * (path != "/*")
    return "\n".join(["[[rules]]", *scope, f"ignore_query = {json.dumps(list(globs))}"])


def _of_hosts(hosts: Sequence[str]) -> Iterator[Finding]:
    known = set(hosts)
    if twin := next((host for host in hosts if f"www.{host}" in known), None):
        yield Finding(
            f"Both {quoted(twin)} and {quoted(f'www.{twin}')} serve content, and the cache keeps "
            "a copy for each. If they are one site, redirect one name to the other."
        )


def _of_responses(report: ReadReport) -> Iterator[Finding]:
    statuses, gets = report.statuses, report.statuses.total()
    if gets and statuses[404] >= _NOTABLE_SHARE * gets:
        yield Finding(
            f"{statuses[404] / gets:.0%} of the GETs are answered with 404, and are not in the "
            "figures above. Unless the origin gives them a lifetime, each one reaches it. With "
            "this rule a new page may take a minute to appear.",
            '[[rules]]\nlifetime = { 404 = "1m" }',
        )
    if report.resized >= _NOTABLE_SHARE * report.requests:
        yield Finding(
            f"In {report.resized / report.requests:.0%} of the requests a URL had another size "
            "than at first. If such pages are made for each visitor they cannot be cached, and "
            "the hits above are too many. If it is compression that varies, this rule keeps the "
            "copies to two.",
            "[[rules]]\nnormalize_encoding = true",
        )
