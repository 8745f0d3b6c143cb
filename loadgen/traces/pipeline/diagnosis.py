"""The likely cause of a result that is too odd to be true."""

from collections.abc import Sequence

from loadgen.traces.report import ReadReport, Skip, quoted

_NAMES_TO_JUDGE = 10_000
_FEW_REQUESTS = 50


def why_nothing_repeats(names: Sequence[str]) -> str:
    names = names[:_NAMES_TO_JUDGE]
    paths = {name.partition("?")[0] for name in names}
    if 2 * len(paths) <= len(names):
        example = next(name for name in names if "?" in name)
        return f"a query sets each URL apart, as in {quoted(example)}; --drop-query ignores it"
    if 2 * sum(name.count(" ") > 2 or name.startswith("{") for name in names) > len(names):
        return (
            f"whole lines such as {quoted(names[0])} seem to be taken for names; "
            "leave the format to detection, or give your log_format string to --format"
        )
    if not names[0].startswith(("/", "http")):
        return (
            f"the key, as in {quoted(names[0])}, may name the request and not the object; "
            "choose another with --columns key=TITLE"
        )
    if len(names) < _FEW_REQUESTS:
        return "the log is probably too short"
    return "its URLs may hold a one-time token, or a cache in front may have taken the repeats"


def why_nothing_is_kept(report: ReadReport) -> str:
    if Skip.NO_SIZE in report.skipped:
        return (
            "no response has a size, so the field that was taken for it is probably another; "
            "give your log_format string to --format, or name the column with --columns"
        )
    return "if its fields are not those, give your log_format string to --format, or --columns"
