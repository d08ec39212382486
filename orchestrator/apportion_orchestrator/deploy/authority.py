"""A deployment's own certificate authority. This is the only module that knows X.509."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Self

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from apportion_orchestrator.deploy.addresses import address_in

BACKDATE = timedelta(days=2)  # so that a machine whose clock is behind accepts what is new
AUTHORITY_LIFE = timedelta(days=30 * 365)

_PEM = serialization.Encoding.PEM


@dataclass(frozen=True)
class Credential:
    """A key and its certificate."""

    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @classmethod
    def parse(cls, key_pem: bytes | None, cert_pem: bytes | None) -> Self | None:
        """None unless both are there, whole, and belong together."""
        try:
            key = serialization.load_pem_private_key(key_pem or b"", password=None)
            certificate = x509.load_pem_x509_certificate(cert_pem or b"")
            matching = certificate.public_key() == key.public_key()
        except (ValueError, TypeError, UnsupportedAlgorithm):
            return None
        if matching and isinstance(key, ec.EllipticCurvePrivateKey):
            return cls(key, certificate)
        return None

    @property
    def key_pem(self) -> bytes:
        plain = serialization.NoEncryption()
        return self.key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, plain)

    @property
    def cert_pem(self) -> bytes:
        return self.certificate.public_bytes(_PEM)

    @property
    def serial(self) -> str:
        return f"{self.certificate.serial_number:x}"

    @property
    def expires(self) -> datetime:
        return self.certificate.not_valid_after_utc

    @property
    def subject(self) -> str:
        return self.certificate.subject.rfc4514_string()

    @property
    def hosts(self) -> list[str]:
        return sorted(
            str(name.value)
            for extension in self.certificate.extensions
            if isinstance(extension.value, x509.SubjectAlternativeName)
            for name in extension.value
        )


class Authority(Credential):
    @classmethod
    def create(cls, now: datetime) -> "Authority":
        key = ec.generate_private_key(ec.SECP256R1())
        return _self_signed(key, _named(f"Apportion CA {secrets.token_hex(8)}"), now)

    def prolonged(self, now: datetime) -> "Authority":
        """With the same key and name, so that old and new certificates accept each other."""
        return _self_signed(self.key, self.certificate.subject, now)

    def issue(
        self,
        subject: str,
        now: datetime,
        life: timedelta,
        hosts: Sequence[str] = (),
        *,
        route: bool = False,
    ) -> Credential:
        """A server's credential if there are `hosts`, else a client's. Only a route's is both."""
        key = ec.generate_private_key(ec.SECP256R1())
        purposes = [ExtendedKeyUsageOID.SERVER_AUTH] if hosts else []
        if route or not hosts:
            purposes.append(ExtendedKeyUsageOID.CLIENT_AUTH)
        draft = (
            _draft(key, x509.Name.from_rfc4514_string(subject), now, life, signs_others=False)
            .issuer_name(self.certificate.subject)
            .add_extension(self._identifier, critical=False)
            .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        )
        if hosts:
            names = [
                x509.IPAddress(address) if (address := address_in(host)) else x509.DNSName(host)
                for host in hosts
            ]
            draft = draft.add_extension(x509.SubjectAlternativeName(names), critical=False)
        return Credential(key, draft.sign(self.key, hashes.SHA256()))

    def signed(self, credential: Credential) -> bool:
        try:
            credential.certificate.verify_directly_issued_by(self.certificate)
        except (ValueError, TypeError, InvalidSignature):
            return False
        return True

    def revocation_list(
        self, revoked: Mapping[str, datetime], now: datetime, before: bytes | None
    ) -> bytes:
        """The list of these serials: `before`, if that says the same.

        It lasts as long as the authority, because a broker with an expired list refuses everybody.
        """
        dates = {int(serial, 16): date for serial, date in revoked.items()}
        if before is not None and self._lists(before) == dates.keys():
            return before
        entries = [
            x509.RevokedCertificateBuilder().serial_number(serial).revocation_date(date).build()
            for serial, date in dates.items()
        ]
        draft = (
            x509.CertificateRevocationListBuilder(revoked_certificates=entries)
            .issuer_name(self.certificate.subject)
            .last_update(now - BACKDATE)
            .next_update(self.expires)
            .add_extension(self._identifier, critical=False)
            .add_extension(x509.CRLNumber(len(entries)), critical=False)
        )
        return draft.sign(self.key, hashes.SHA256()).public_bytes(_PEM)

    def _lists(self, pem: bytes) -> set[int] | None:
        try:
            crl = x509.load_pem_x509_crl(pem)
        except ValueError:
            return None
        if crl.is_signature_valid(self.key.public_key()) and crl.next_update_utc == self.expires:
            return {entry.serial_number for entry in crl}
        return None

    @property
    def _identifier(self) -> x509.AuthorityKeyIdentifier:
        return x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())


def _named(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _self_signed(key: ec.EllipticCurvePrivateKey, name: x509.Name, now: datetime) -> Authority:
    draft = _draft(key, name, now, AUTHORITY_LIFE, signs_others=True).issuer_name(name)
    return Authority(key, draft.sign(key, hashes.SHA256()))


def _draft(
    key: ec.EllipticCurvePrivateKey,
    subject: x509.Name,
    now: datetime,
    life: timedelta,
    *,
    signs_others: bool,
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not signs_others,
        key_cert_sign=signs_others,
        crl_sign=signs_others,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    constraints = x509.BasicConstraints(ca=signs_others, path_length=0 if signs_others else None)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - BACKDATE)
        .not_valid_after(now + life)
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )
