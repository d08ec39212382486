"""Says why a connection to the broker could not be made, and what to do about it."""

import socket
import ssl
import time
from datetime import UTC, datetime

from apportion.runtime.certificates import RENEW, certificates_in, date
from apportion.runtime.endpoint import Endpoint

DIAGNOSE_SECONDS = 2.0

_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "PACKET_LENGTH_TOO_LONG")


def why_failed(error: BaseException, endpoint: Endpoint, waited_s: float) -> str:
    """For an error that is no answer of the broker's."""
    cause = error.__cause__ or error.__context__
    if isinstance(cause, socket.gaierror):
        return f"the host name {endpoint.host} is not known"
    if isinstance(cause, ConnectionRefusedError):
        return "nothing listens there (is the broker running?)"
    if isinstance(cause, ssl.SSLError | ConnectionError) and endpoint.tls:
        return _explain_tls(cause, endpoint)
    timed_out = isinstance(error, TimeoutError) or "timed out" in str(error)
    if timed_out and endpoint.one_of_several:
        return "no answer in time"
    if "handshake operation timed out" in str(error):
        return "no answer to the TLS handshake: if that port is not for TLS, use mqtt://"
    if timed_out:
        return f"no answer in {waited_s:g} s"
    return str(error)


def why_refused(code: object, endpoint: Endpoint) -> str:
    """Brokers answer a wrong password and an unwelcome user alike."""
    if getattr(code, "value", code) not in (0x86, 0x87):
        return f"the broker refuses us: {code}"
    if endpoint.username is None:
        who = "this certificate alone" if endpoint.cert_file else "anonymous clients"
        revoked = ", unless the certificate has been revoked" if endpoint.cert_file else ""
        return f"the broker does not admit {who}: give --username and --password-file{revoked}"
    if endpoint.password is None:
        return f"the broker does not admit {endpoint.username!r} with no password: give one"
    return f"the broker refuses {endpoint.username!r}: wrong user name or password"


def _own_expiry(endpoint: Endpoint) -> str | None:
    """Not every broker says so: some call it bad, and some only hang up."""
    for own in certificates_in(endpoint.cert_file)[:1]:
        if own.expires <= time.time():
            return f"our certificate {endpoint.cert_file} has expired, on {date(own.expires)}"
    return None


def _explain_expiry(endpoint: Endpoint) -> str:
    """OpenSSL does not say which certificate of the broker's chain it was."""
    ends = [ca.expires for ca in certificates_in(endpoint.ca_file)]
    cause = "its certificate is not accepted: it has expired"
    if ends and max(ends) <= time.time():
        cause = f"the CA's certificate {endpoint.ca_file} has expired, on {date(max(ends))}"
    elif ends and min(ends) <= time.time():
        cause += f", or that of its CA in {endpoint.ca_file} has"
    causes = ", and ".join(filter(None, (cause, _own_expiry(endpoint))))
    return f"{causes} ({_clock()}): {RENEW}"


def _clock() -> str:
    return f"this machine's date is {datetime.now(UTC):%Y-%m-%d}"


def _explain_tls(error: OSError, endpoint: Endpoint) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code == 10:  # X509_V_ERR_CERT_HAS_EXPIRED
            return _explain_expiry(endpoint)
        return f"its certificate is not accepted: {_explain_distrust(error, endpoint)}"
    if expired := _own_expiry(endpoint):
        return f"{expired} ({_clock()}): {RENEW}"
    reason = getattr(error, "reason", None) or ""
    alert, ours = reason.partition("_ALERT_")[2], f"our certificate {endpoint.cert_file}"
    if endpoint.cert_file is None:
        needed = "requires a client certificate: give --cert-file and --key-file"
        if alert in ("CERTIFICATE_REQUIRED", "BAD_CERTIFICATE"):
            return f"the broker {needed}"
        if alert == "HANDSHAKE_FAILURE":  # all that TLS 1.2 says
            return f"the TLS handshake failed, probably because the broker {needed}"
    elif alert == "CERTIFICATE_REVOKED":
        return f"{ours} has been revoked"
    elif alert == "CERTIFICATE_EXPIRED":
        return (
            f"the broker's copy of the CA's certificate or its revocation list has expired, or by "
            f"its clock {ours} has: {RENEW}"
        )
    elif alert in ("UNKNOWN_CA", "DECRYPT_ERROR", "CERTIFICATE_REQUIRED"):
        return f"the broker does not trust the CA that signed {ours}"
    elif alert == "UNSUPPORTED_CERTIFICATE":
        return f"{ours} is not meant for a client"
    elif "CERTIFICATE" in alert:
        return f"the broker rejects {ours}: it may not be valid yet by the broker's clock"
    if isinstance(error, ConnectionError | ssl.SSLEOFError) or reason in _NOT_TLS:
        return "it does not answer in TLS: if that port is not encrypted, use mqtt://"
    return f"the TLS handshake failed: {reason.lower().replace('_', ' ') or error}"


def _explain_distrust(error: ssl.SSLCertVerificationError, endpoint: Endpoint) -> str:
    match error.verify_code:  # OpenSSL's X509_V_ERR_*
        case 9:
            return f"it is not valid yet ({_clock()})"
        case 62 | 64:
            return f"it is not for the host name {endpoint.host}; use a name that it lists"
        case 2 | 7 | 18 | 19 | 20 | 21:
            if endpoint.ca_file is None:
                return "no CA that this system trusts has signed it; give --ca-file"
            return f"the CA in {endpoint.ca_file} has not signed it"
    return error.verify_message


def why_hung_up(endpoint: Endpoint) -> str | None:
    """Connect once more, and send no MQTT and no password. None if TLS is not the cause.

    TLS 1.3 refuses a client's certificate after the handshake, in an alert that paho swallows.
    """
    context = endpoint.ssl_context() or ssl.create_default_context()
    try:
        with (
            socket.create_connection((endpoint.host, endpoint.port), DIAGNOSE_SECONDS) as plain,
            context.wrap_socket(plain, server_hostname=endpoint.host) as secured,
        ):
            speaks_tls = True
            if endpoint.tls:
                secured.recv(1)
    except OSError as error:
        alerted = "_ALERT_" in (getattr(error, "reason", None) or "")
        speaks_tls = alerted or isinstance(error, ssl.SSLCertVerificationError)
        if speaks_tls and endpoint.tls:
            return _explain_tls(error, endpoint)
    if speaks_tls and not endpoint.tls:
        return "that port expects TLS: use mqtts://"
    return (expired := _own_expiry(endpoint)) and f"{expired}: {RENEW}"
