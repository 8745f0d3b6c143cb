import pytest

from flashemu.parsing.errors import InputError
from loadgen.traces.formats.templates import compile_template
from tests.loadgen.traces.formats.test_formats import iso, local
from tests.loadgen.traces.samples import (
    REQUESTS,
    START_S,
    combined,
    moment,
    read,
    refusal,
    requests_of,
    spell,
)


def path_and_query(key):
    path, mark, query = key.partition("?")
    return path, mark + query


TEMPLATES = {
    """log_format main escape=default '$remote_addr - $remote_user [$time_local] "$request" '
                       '$status $body_bytes_sent "$http_referer" "$http_user_agent"';""": combined,
    r'LogFormat "%h %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{User-agent}i\"" full': combined,
    r"%h %l %u %t \"%r\" %>s %O": combined,
    "$msec|$bytes_sent|${body_bytes_sent}B|$status|$request_method|$request_uri": (
        lambda t, k, s: f"{START_S + t}.500|1|{s}B|200|GET|{k}"
    ),
    r"$time_iso8601\t$upstream_status\t$request\t$body_bytes_sent": (
        lambda t, k, s: f"{iso(t)}\t502, 200\tGET {k} HTTP/1.1\t{s}"
    ),
    '$remote_addr:$remote_port $time_local $upstream_addr $http_agent $bytes_sent "$request"': (
        lambda t, k, s: (
            f'2001:db8::1:44 {local(t)} a:80, b:80 : c:80 Bot (v 2) {s} "GET {k} HTTP/2"'
        )
    ),
    '$msec "$scheme://$host$uri$is_args$args" $body_bytes_sent': (
        lambda t, k, s: f'{START_S + t} "https://shop.test{k}" {s}'
    ),
    '{"when":"$time_iso8601","what":"$request_uri","n":$body_bytes_sent}': (
        lambda t, k, s: f'{{"when":"{iso(t)}","what":"{k}","n":{s}}}'
    ),
    "%{%Y-%m-%d %H:%M:%S}t.%{msec_frac}t %v:%p %s %>s %m [%U%q] %B 100%%": (
        lambda t, k, s: f"{moment(t, '%F %T')}.120 shop.test:443 302 200 GET [{k}] {s} 100%"
    ),
    "%{%F}t;%{%T}t;%U;%q;%400,501{Referer}i;%b": (
        lambda t, k, s: f"{moment(t, '%F;%T')};{';'.join(path_and_query(k))};-;{s}"
    ),
    "%{usec}t,%b,%U%q": lambda t, k, s: f"{(START_S + t) * 10**6},{s},{k}",
}


@pytest.mark.parametrize("template", TEMPLATES)
def test_a_log_is_read_by_its_servers_format_string(tmp_path, template):
    text = spell(TEMPLATES[template])
    assert requests_of(read(tmp_path, text, template=template)) == REQUESTS
    in_a_pod = "".join(f"{iso(0)} stdout F {line}\n" for line in text.splitlines())
    assert requests_of(read(tmp_path, in_a_pod, template=template)) == REQUESTS


@pytest.mark.parametrize("template", ["$request_uri $bytes_sent $http_host", "%U %b %{Host}i"])
def test_the_host_may_stand_anywhere(tmp_path, template):
    trace = read(tmp_path, "/ 5 one.test\n/ 5 two.test\n", template=template)
    assert trace.names == ["http://one.test/", "http://two.test/"]


def test_a_format_that_does_not_fit_is_refused_with_a_line(tmp_path):
    message = refusal(tmp_path, spell(combined), template="$msec $request_uri")
    assert "6 of 6 lines cannot be read as the format given" in message


@pytest.mark.parametrize(
    ("template", "cause"),
    [("$status $bytes_sent", "names the object"), ("log_format a '$uri", "do not pair up")],
)
def test_an_unusable_format_is_refused(template, cause):
    with pytest.raises(InputError, match=cause):
        compile_template(template)


def test_a_directive_may_have_comments(tmp_path):
    template = "log_format x '$msec #' # the site's own\n '$uri $bytes_sent'; # since May"
    trace = read(tmp_path, "1 #/a 5\n", template=template)
    assert requests_of(trace) == [(0, "/a", 5)]
    assert any("no status" in remark for remark in trace.report.remarks)


def test_a_forwarded_host_tells_sites_apart(tmp_path):
    trace = read(tmp_path, "a.test /\nb.test /\n", template="$http_x_forwarded_host $uri")
    assert trace.names == ["http://a.test/", "http://b.test/"]
