import struct

import pytest

from loadgen.traces.options import Role, TraceFormat
from loadgen.traces.report import Skip
from tests.loadgen.traces.samples import (
    REQUESTS,
    START_S,
    combined,
    common,
    json_lines,
    moment,
    read,
    refusal,
    requests_of,
    skips,
    spell,
    table,
)

CLOUDFRONT_HEADER = (
    "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) "
    "cs-uri-stem sc-status cs(Referer) cs(User-Agent) cs-uri-query cs-bytes time-taken"
)


def cloudfront(time_s, key, size):
    path, _, query = key.partition("?")
    when = moment(time_s, "%Y-%m-%d\t%H:%M:%S")
    return f"{when}\tLHR3\t{size}\t192.0.2.1\tGET\td1.example\t{path}\t200\t-\tcurl\t{query or '-'}"


def iso(time_s):
    return moment(time_s, "%Y-%m-%dT%H:%M:%S.250Z")


def local(time_s):
    return moment(time_s, "%d/%b/%Y:%H:%M:%S +0000")


def haproxy(time_s, key, size, captures=""):
    return (
        f"203.0.113.9:41 [{moment(time_s, '%d/%b/%Y:%H:%M:%S.250')}] in~ web/a 3/0/-1/8/+11 200 "
        f'{size} sid=a b - --NI 7/7/2/1/0 0/0 {captures}"GET {key} HTTP/1.1"'
    )


def classic_balancer(time_s, key, size):
    return (
        f"{iso(time_s)} edge 203.0.113.9:41 10.1.1.1:80 0.00004 0.01 0.00002 200 200 77 {size} "
        f'"GET https://shop.test:443{key} HTTP/1.1" "Wget/1.21" TLS_AES_128_GCM_SHA256 TLSv1.3'
    )


FORMATS = {
    "s3": spell(
        lambda t, k, s: (
            f"9f3c media [{local(t)}] 203.0.113.9 arn:aws:iam::1:user/x 7A REST.GET.OBJECT k "
            f'"GET {k} HTTP/1.1" 200 - {s} {s} 31 30 "-" "Wget/1.21" - aWQ= SigV4'
        )
    ),
    "envoy": spell(
        lambda t, k, s: (
            f'[{iso(t)}] "GET {k} HTTP/2" 200 - 17 {s} 9 - "-" "Wget/1.21" "u" "shop.test" "-"'
        )
    ),
    "istio": spell(
        lambda t, k, s: (
            f'[{iso(t)}] "GET {k} HTTP/2" 200 - via_upstream - "-" 17 {s} 9 8 "-" "Wget/1.21" '
            '"u" "shop.test" "10.1.1.1:80" outbound|80||shop - - - - default'
        )
    ),
    "json of envoy gateway": json_lines(
        lambda t, k, s: (
            {"start_time": iso(t), "method": "GET", "x-envoy-origin-path": k, "bytes_sent": s}
            | {"response_code": 200, "upstream_host": f"10.1.1.{t % 99}:80", "route_name": "r"}
        )
    ),
    "classic load balancer": spell(classic_balancer),
    "application load balancer": spell(lambda *r: f'h2 {classic_balancer(*r)} arn "Root=1" "-"'),
    "haproxy": spell(haproxy),
    "haproxy with captures": spell(lambda *r: haproxy(*r, "{Wget (x; y)|shop.test|} {a/b|9} ")),
    "haproxy, HTTP/1 and HTTP/2": spell(
        lambda t, k, s: haproxy(t, f"https://shop.test{k}" if t == 5 else k, s)
    ),
    "nginx proxy manager": spell(
        lambda t, k, s: (
            f'[{local(t)}] MISS 502, 200 200 - GET https shop.test "{k}" [Client 2001:db8::1] '
            f'[Length {s}] [Gzip 2.10] [Sent-to web] "Wget/1.21" "-"'
        )
    ),
    "common": spell(common),
    "combined": spell(combined),
    "extra fields at the end": spell(lambda *r: combined(*r) + ' "10.0.0.1" 0.003 HIT 200 17'),
    "extra fields before the request": spell(lambda *r: combined(*r).replace("] ", '] "x" HIT ')),
    "one virtual host": spell(lambda *r: "www.example.org:443 " + combined(*r)),
    "forwarded-for list": spell(lambda *r: "10.0.0.1, 10.0.0.2, " + combined(*r)),
    "syslog prefix": spell(lambda *r: "Jan 12 10:00:00 web nginx[77]: " + combined(*r)),
    "IPv6 client": spell(lambda *r: combined(*r).replace("192.0.2.1", "2001:db8::1")),
    "squid": spell(
        lambda t, k, s: (
            f"{START_S + t}.250   17 192.0.2.1 TCP_MISS/200 {s} GET {k} - HIER_DIRECT/::1 image/png"
        )
    ),
    "cloudfront, header wider than its rows": spell(cloudfront, CLOUDFRONT_HEADER),
    "iis": spell(
        lambda t, k, s: f'{moment(t, "%Y-%m-%d %H:%M:%S")} GET {k} "a b" 200 0 {s}',
        "#Fields: date time cs-method cs-uri cs(User-Agent) sc-status sc-substatus sc-bytes",
    ),
    "json": json_lines(lambda t, k, s: {"ts": START_S + t, "key": k, "size": s}),
    "json of the proxy": json_lines(
        lambda t, k, s: (
            {"v": 1, "time": START_S + t + 0.123456, "method": "GET", "host": "127.0.0.1:8080"}
            | {"path": k, "status": 200, "bytes": s, "result": "hit", "duration": 0.0002}
        )
    ),
    "json of nginx": json_lines(
        lambda t, k, s: (
            {"request_time": "0.010", "time_local": moment(t, "%d/%b/%Y:%H:%M:%S +0000")}
            | {"request": f"GET {k} HTTP/2.0", "status": "200", "body_bytes_sent": str(s)}
        )
    ),
    "nested json": json_lines(
        lambda t, k, s: {
            "@timestamp": moment(t, "%Y-%m-%dT%H:%M:%S.000Z"),
            "http": {
                "request": {"size": 9},
                "response": {"status_code": 200, "body": {"bytes": s}},
            },
            "log": {"file": {"path": "/var/log/x"}},
            "request": {"uri": k, "headers": {"Host": "h"}},
        }
    ),
    "json array, one object a line": "[\n"
    + json_lines(lambda t, k, s: {"t": t, "id": k, "size": s}).replace("}\n", "},\n")
    + "]",
    "csv": table(),
    "tsv": table("\t", ("Timestamp", "URL", "Size (bytes)")),
    "pipes": table(" | ", ("TIME", "OBJECT_ID", "OBJ_SIZE")),
    "aligned columns": table("   ", ("time", "id", "size")),
    "header wider than its rows": table().replace("size", "size,status,vhost,query", 1),
    "commented header": "# " + table(),
    "columns in another order": spell(lambda t, k, s: f"{s},x,{k},{t}", "bytes,note,path,time"),
    "date and time apart": spell(
        lambda t, k, s: f"{moment(t, '%d.%m.%Y;%H:%M:%S')};{k};{s}", "Date;Time;Url;Bytes"
    ),
    "a duration called time": spell(
        lambda t, k, s: f"0.25,{moment(t, '%F %T')},{k},{s}", "time,date,url,size"
    ),
    "a status that is the cache's": spell(lambda t, k, s: f"{t},{k},{s},HIT", "t,url,size,status"),
    "a host that is the client": spell(
        lambda t, k, s: f"192.0.2.{t % 200}\t{START_S + t}\tGET\t{k}\t200\t{s}",
        "host\ttime\tmethod\turl\tresponse\tbytes",
    ),
    "time id size": spell(lambda t, k, s: f"{t} {k} {s}"),
    "time id size with dates": spell(lambda t, k, s: f"{moment(t, '%F %T')} {k} {s}"),
    "csv without a header": spell(lambda t, k, s: f"{t},{k},{s}"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_requests(tmp_path, name):
    trace = read(tmp_path, FORMATS[name])
    assert requests_of(trace) == REQUESTS
    assert set(skips(trace)) <= {Skip.HEADING}


@pytest.mark.parametrize("name", FORMATS)
def test_a_title_empty_rows_and_a_cut_last_line_change_nothing(tmp_path, name):
    text = FORMATS[name].removesuffix("]")
    last = text.splitlines()[-1]
    messy = "Exported by the operations team\n\n" + text + "\n \n" + last[: len(last) // 3]
    trace = read(tmp_path, messy.replace("\n", "\r\n").encode("utf-16"))
    assert requests_of(trace) == REQUESTS
    assert trace.report.lines == len(REQUESTS) + sum(count for count, _ in skips(trace).values())


@pytest.mark.parametrize("heading", ["", "id\n", "Product views\n\n", "artikel\n", "# ids\n"])
def test_bare_ids_come_one_a_second_with_size_one(tmp_path, heading):
    trace = read(tmp_path, heading + "7\n007\n\n7\n")
    assert requests_of(trace) == [(0, "7", 1), (1, "007", 1), (2, "7", 1)]


def test_ids_may_be_urls_with_commas_and_spaces(tmp_path):
    ids = ["/a", "/b?x=1,2", "https://example.org/c", "/d e", "Paris,_Texas", "/a", "/f"]
    assert [name for _, name, _ in requests_of(read(tmp_path, "\n".join(ids)))] == ids


def test_ids_with_spaces_need_the_format_named(tmp_path):
    text = "New York\nSan Jose\nNew York\n"
    assert "--format ids" in refusal(tmp_path, text)
    assert read(tmp_path, text, format=TraceFormat.IDS).names == ["New York", "San Jose"]


def test_oracle_general_skips_empty_and_cut_records(tmp_path):
    records = [(10, 2**64 - 1, 5, 4), (11, 7, 0, -1), (12, 8, 6, 2**63 - 1), (13, 2**64 - 1, 9, -1)]
    trace = read(tmp_path, b"".join(struct.pack("<IQIq", *each) for each in records) + b"\1\2")
    assert requests_of(trace) == [(0, str(2**64 - 1), 5), (2, "8", 6), (3, str(2**64 - 1), 5)]
    assert skips(trace) == {Skip.NO_SIZE: (1, 2), Skip.CUT: (1, 5)}


def test_a_w3c_header_may_change(tmp_path):
    text = (
        "#Fields: date time cs-uri-stem sc-bytes\n2024-01-01 00:00:00 /a 5\n"
        "#Fields: sc-bytes cs-uri-stem date time\n6 /b 2024-01-01 00:00:09\n"
    )
    assert requests_of(read(tmp_path, text)) == [(0, "/a", 5), (9, "/b", 6)]
    lost_size = text + "#Fields: cs-uri-stem date time\n/c 2024-01-01 00:00:10\n"
    assert "line 6: only part of the file has a size column" in refusal(tmp_path, lost_size)


def test_a_column_that_numbers_the_rows_is_not_the_key(tmp_path):
    trace = read(tmp_path, "id,time,name\n1,0,a\n2,4,b\n3,5,a\n")
    assert requests_of(trace) == [(0, "a", 1), (4, "b", 1), (5, "a", 1)]


def test_columns_can_be_mapped_by_title_or_position(tmp_path):
    text = spell(lambda t, k, s: f"{s};{t};{k}", "Größe;Zeit;Objekt")
    assert "--columns" in refusal(tmp_path, text)
    mapping = {Role.SIZE: "größe", Role.TIME: "Zeit", Role.KEY: "3"}
    assert requests_of(read(tmp_path, text, columns=mapping)) == REQUESTS
    assert "'Zeit'" in refusal(tmp_path, text, columns={Role.KEY: "Objekt", Role.TIME: "Uhr"})


def test_a_log_of_any_layout_can_be_read_by_position(tmp_path):
    text = spell(lambda t, k, s: f'{s} [{moment(t, "%d/%b/%Y:%T +0000")}] "GET {k} HTTP/1.1" 200')
    text += '5 [13/Jan/2024:23:00:00 +0000] "PUT /a HTTP/1.1" 200\n'
    mapping = {Role.SIZE: "1", Role.TIME: "2", Role.KEY: "3", Role.STATUS: "4"}
    assert requests_of(read(tmp_path, text, columns=mapping)) == REQUESTS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "it is empty"),
        ("\n \n", "no line that can be read"),
        ("time,key,size\n", "no request to keep"),
        ("Dear reader,\nthis is no trace at all.\nIt is prose.\n", "no known format"),
        ("a,1\nb,2\n", "--columns"),
        ("time,size\n1,2\n", "line 1: no column is known to name the object"),
        ("time,key,size,size\n1,a,2,3\n", "columns 3 and 4 are both called 'size'"),
        ("".join(f"{n * 7 % 5} {n} 10\n" for n in range(30)), "column 1 does not rise"),
        ("".join(f"{n},k{n % 3},4,900,get\n" for n in range(30)), "5 columns and no header"),
        ("time,id\n1,1.23457E+18\n2,1.23458E+18\n", "rounded by a spreadsheet"),
        ('[\n  {\n    "url": "/a"\n  }\n]\n', "not one object a line"),
        ("<!DOCTYPE html>\n<html>\n", "HTML"),
        (b"PK\3\4" + bytes(100), "zip archive"),
        (bytes(range(256)) * 9, "binary"),
        (spell(combined) + "garbage\n" * 7, "7 of 13 lines cannot be read"),
        (spell(lambda *r: combined(*r, status=404)), "status is not 200 (first at line 1"),
    ],
)
def test_an_unfit_or_ambiguous_file_is_refused_with_the_cause(tmp_path, content, cause):
    assert cause in refusal(tmp_path, content)


def test_a_named_format_is_not_second_guessed(tmp_path):
    assert "cannot be read as a Squid log" in refusal(
        tmp_path, spell(common), format=TraceFormat.SQUID
    )
    assert "oracleGeneral" in refusal(tmp_path, spell(common), format=TraceFormat.ORACLE_GENERAL)
