import pytest

from loadgen.traces.options import Role
from tests.loadgen.traces.formats.test_formats import classic_balancer, haproxy
from tests.loadgen.traces.samples import combined, common, read

LINE = combined(0, "/", 5)
HOSTS = ("one.test", "two.test", "ONE.test:443")


def names(folder, spelled, **options):
    return read(folder, "".join(f"{spelled(host)}\n" for host in HOSTS), **options).names


PLACES = {
    "for the ident": lambda host: LINE.replace(" - - ", f" {host} - "),
    "after the client": lambda host: LINE.replace(" - - ", f" {host} - - "),
    "for ident and user": lambda host: LINE.replace(" - - ", f" {host} "),
    "after the user": lambda host: LINE.replace(" - - ", f" - - {host} "),
    "after the time": lambda host: LINE.replace("] ", f"] {host} "),
    "quoted after the time": lambda host: LINE.replace("] ", f'] "{host}" '),
    "after the size": lambda host: f"{common(0, '/', 5)} {host}",
    "before the referrer": lambda host: LINE.replace(" 5 ", f" 5 {host} "),
    "quoted before the referrer": lambda host: LINE.replace(" 5 ", f' 5 "{host}" '),
    "last": lambda host: f'{LINE} "10.0.0.1, 10.0.0.2" 0.003 "{host}"',
    "labelled": lambda host: f'{LINE} up=web.lan:80 host="{host}" rt=0.1',
    "after a scheme": lambda host: f"{LINE} https://{host} 0.1",
    "between bars": lambda host: f"{LINE} |{host}|0.1",
    "first, after grep's file name": lambda host: f"logs/access.log.2.gz:{host} {LINE}",
    "haproxy's httpslog": lambda host: (
        f"{haproxy(0, '/', 5)} 0/0/0/0/0 {host.partition(':')[0]}/TLSv1.3/TLS_AES_256_GCM_SHA384"
    ),
    "first, under syslog": lambda host: f"Jun  1 08:00:00 edge.lan nginx: {host} {LINE}",
    "first, under compose": lambda host: f"web-1 | {host} {LINE}",
    "captured by haproxy": lambda host: haproxy(0, "/", 5, f"{{Wget/1.21|{host}}} "),
    "in a balancer's URL": lambda host: classic_balancer(0, "/", 5).replace("shop.test:443", host),
}


@pytest.mark.parametrize("place", PLACES)
def test_sites_are_told_apart_wherever_the_host_stands(tmp_path, place):
    assert names(tmp_path, PLACES[place]) == ["http://one.test/", "http://two.test/"]


@pytest.mark.parametrize(
    "spelled",
    [
        lambda name: LINE.replace("192.0.2.1", name),
        lambda name: LINE.replace(" - - ", f" - {name} "),
        lambda name: LINE.replace('"-"', f'"{name}"'),
        lambda name: LINE.replace("Mozilla/5.0", f"Bot host={name}"),
        lambda name: f"Jun  1 08:00:00 {name.partition(':')[0]} nginx: {LINE}",
        lambda name: f"{LINE} 10.0.0.{len(name)}:80",
        lambda name: f'{LINE} "http://{name}"',
        lambda name: f"1748764800.123456 {name.partition(':')[0]} nginx[7]: {LINE}",
    ],
    ids=["client", "user", "referrer", "agent", "syslog's host", "upstream", "URL", "journal"],
)
def test_other_names_are_not_taken_for_the_site(tmp_path, spelled):
    assert names(tmp_path, spelled) == ["/"]


def test_a_plain_domain_in_the_users_place_is_the_site(tmp_path):
    assert len(names(tmp_path, lambda host: LINE.replace(" - - ", f" - www.{host} "))) == 2


def test_the_host_can_be_named_or_denied(tmp_path):
    assert names(tmp_path, PLACES["last"], columns={Role.HOST: "none"}) == ["/"]
    two = names(tmp_path, lambda host: f"{LINE} web.lan {host}", columns={Role.HOST: "11"})
    assert two == ["http://one.test/", "http://two.test/"]


def test_lines_with_and_without_a_host_are_remarked_on(tmp_path):
    trace = read(tmp_path, f"one.test:80 {LINE}\n" * 2 + f"{LINE}\n")
    assert trace.names == ["http://one.test/", "/"]
    assert any("others name none" in remark for remark in trace.report.remarks)
