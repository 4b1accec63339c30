"""The job's secret, with which ranks sign what they publish and prove to each other that they belong."""

import hmac
import os
import secrets
from dataclasses import dataclass, field

VARIABLE = "HETGC_SECRET"
SIGNATURE_SIZE = 32


@dataclass(frozen=True)
class Secret:
    """A job without one has the empty secret. It signs alike, but anyone could have made its signatures."""

    text: str = field(default="", repr=False)
    scope: str = ""  # keeps a signature from being valid in another job, or for another link

    @classmethod
    def from_environment(cls) -> "Secret":
        return cls(os.environ.get(VARIABLE, "").strip())

    @classmethod
    def random(cls) -> "Secret":
        return cls(secrets.token_hex(32))

    def __bool__(self) -> bool:
        return bool(self.text)

    def within(self, scope: str) -> "Secret":
        return Secret(self.text, f"{self.scope}/{scope}")

    def sign(self, purpose: str, data: bytes = b"") -> bytes:
        signer = hmac.new(os.fsencode(self.text), repr((self.scope, purpose)).encode(), "sha256")
        signer.update(data)
        return signer.digest()

    def has_signed(self, signature: bytes, purpose: str, data: bytes = b"") -> bool:
        return hmac.compare_digest(signature, self.sign(purpose, data))

    def seal(self, purpose: str, data: bytes) -> bytes:
        return self.sign(purpose, data) + data

    def unseal(self, purpose: str, sealed: bytes) -> bytes | None:
        """The data, or None if this secret did not seal it for this purpose."""
        data = sealed[SIGNATURE_SIZE:]
        return data if self.has_signed(sealed[:SIGNATURE_SIZE], purpose, data) else None


NO_SECRET = Secret()
