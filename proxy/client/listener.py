"""The socket on which clients connect, and its certificate."""

import socket
import ssl
from typing import NoReturn

from flashemu.parsing.errors import InputError, cause_of
from proxy.settings import Address, Tls

BACKLOG = 4096


def tls_context(tls: Tls) -> ssl.SSLContext:
    def refuse_password() -> NoReturn:
        raise InputError(f"the TLS key in {tls.key_file or tls.cert_file} is encrypted")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(tls.cert_file, tls.key_file, refuse_password)
    except OSError as error:
        is_content = isinstance(error, ssl.SSLError)
        cause = "not a PEM certificate and its key" if is_content else error.strerror
        files = " and ".join(str(path) for path in (tls.cert_file, tls.key_file) if path)
        raise InputError(f"cannot use {files} for TLS: {cause}") from None
    return context


def listening_socket(address: Address) -> socket.socket:
    """Raises InputError if the address is taken, or is not this machine's."""
    try:
        family, *_, place = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        return socket.create_server(place, family=family, backlog=BACKLOG)
    except OSError as error:
        raise InputError(f"cannot listen on {address}: {cause_of(error)}") from None
