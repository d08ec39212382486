"""Decides which credentials are kept, issued and revoked, and keeps the record of it."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime, timedelta

from apportion.model.errors import InputError
from apportion_orchestrator.deploy.authority import Authority, Credential
from apportion_orchestrator.deploy.folder import SECRET, Folder, OutputFile
from apportion_orchestrator.deploy.manifest import Issued
from apportion_orchestrator.deploy.parts import CA_CERT, CERT, CRL, KEY, Part

AUTHORITY = "authority"


class Keyring:
    """One CA and what it has issued. Reads the folder, and writes nothing.

    The names of its files begin with `prefix`, which only the routes' CA has.
    """

    def __init__(
        self, folder: Folder, record: Iterable[Issued], now: datetime, days: int, prefix: str = ""
    ) -> None:
        self._folder, self._now, self._life = folder, now, timedelta(days=days)
        self._prefix = prefix
        self._record = {issued.serial: issued for issued in record}
        self._generations: Counter[str] = Counter()
        found = Authority.parse(*self._read(AUTHORITY))
        if found is None and self._record:
            raise InputError(
                f"{folder.root / AUTHORITY}: the CA's {prefix}{KEY} and {prefix}{CERT} are missing "
                "or damaged. Restore them from a backup, or deploy afresh with another --out"
            )
        self.authority = found or Authority.create(now)
        if self.authority.expires < now + self._life:
            self.authority = self.authority.prolonged(now)

    @property
    def record(self) -> tuple[Issued, ...]:
        return tuple(self._record.values())

    def revoke_all_but(self, identities: Collection[str]) -> None:
        """Also the certificates that a renewal replaced: they are valid until they expire."""
        for issued in self.record:
            if issued.identity not in identities and issued.revoked is None:
                self._record[issued.serial] = issued.model_copy(update={"revoked": self._now})

    def rename_the_revoked(self) -> None:
        """For a broker that reads no revocation list, and admits a certificate by its subject.

        A part's subject then counts its revoked certificates. That number never falls, and it grows
        whenever one is revoked, so no revoked certificate has the subject that is admitted.
        """
        self._generations = Counter(issued.identity for issued in self.record if issued.revoked)

    def subject(self, part: Part) -> str:
        generation = self._generations[part.identity]
        return f"CN={part.identity}" + (f",OU={generation}" if generation else "")

    def kept(self, part: Part, hosts: Sequence[str]) -> Credential | None:
        """The credential in the part's folder, unless it is revoked or not this part's."""
        found = Credential.parse(*self._read(part.path))
        issued = self._record.get(found.serial) if found else None
        if found is None or issued is None or issued.revoked or issued.identity != part.identity:
            return None
        if self._generations[part.identity] and found.subject != self.subject(part):
            return None
        return found if self.authority.signed(found) and found.hosts == list(hosts) else None

    def issue(self, part: Part, hosts: Sequence[str]) -> Credential:
        route = bool(self._prefix)
        new = self.authority.issue(self.subject(part), self._now, self._life, hosts, route=route)
        self._record[new.serial] = Issued(
            identity=part.identity, serial=new.serial, expires=new.expires
        )
        return new

    def revocation_list(self, server: Part) -> OutputFile:
        revoked = {issued.serial: issued.revoked for issued in self.record if issued.revoked}
        before = self._folder.read(f"{server.path}/{CRL}")
        return OutputFile(self.authority.revocation_list(revoked, self._now, before))

    def own_files(self) -> dict[str, OutputFile]:
        return self._pair(self.authority)

    def files_of(self, credential: Credential) -> dict[str, OutputFile]:
        trusted = OutputFile(self.authority.cert_pem)
        return {self._prefix + CA_CERT: trusted, **self._pair(credential)}

    def _pair(self, credential: Credential) -> dict[str, OutputFile]:
        return {
            self._prefix + KEY: OutputFile(credential.key_pem, SECRET),
            self._prefix + CERT: OutputFile(credential.cert_pem),
        }

    def _read(self, path: str) -> tuple[bytes | None, bytes | None]:
        stem = f"{path}/{self._prefix}"
        return self._folder.read(stem + KEY), self._folder.read(stem + CERT)
