"""The job's secret, with which ranks hide and sign what they publish, and prove to each other that they belong."""

import hmac
import os
import secrets
from dataclasses import dataclass, field

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

SIGNATURE_SIZE = 32
_NONCE_SIZE = 12


@dataclass(frozen=True)
class Secret:
    text: str = field(repr=False)
    scope: str = ""  # keeps a signature from being valid in another job, or for another link
    file: str = ""  # that it was read from, if any

    @classmethod
    def random(cls) -> "Secret":
        return cls(secrets.token_hex(32))

    def within(self, scope: str) -> "Secret":
        return Secret(self.text, f"{self.scope}/{scope}", self.file)

    def sign(self, purpose: str, data: bytes = b"") -> bytes:
        return self._derive("signature", purpose, data)

    def has_signed(self, signature: bytes, purpose: str, data: bytes = b"") -> bool:
        return hmac.compare_digest(signature, self.sign(purpose, data))

    def disguise(self, name: str) -> str:
        return self._derive("name", name).hex()

    def seal(self, purpose: str, data: bytes) -> bytes:
        """Encrypt and authenticate."""
        nonce = secrets.token_bytes(_NONCE_SIZE)
        return nonce + self._cipher(purpose).encrypt(nonce, data, None)

    def unseal(self, purpose: str, sealed: bytes) -> bytes | None:
        """The data, or None if this secret did not seal it for this purpose."""
        try:
            return self._cipher(purpose).decrypt(sealed[:_NONCE_SIZE], sealed[_NONCE_SIZE:], None)
        except (InvalidTag, ValueError):
            return None

    def _cipher(self, purpose: str) -> ChaCha20Poly1305:
        return ChaCha20Poly1305(self._derive("key", purpose))

    def _derive(self, kind: str, purpose: str, data: bytes = b"") -> bytes:
        signer = hmac.new(os.fsencode(self.text), repr((kind, self.scope, purpose)).encode(), "sha256")
        signer.update(data)
        return signer.digest()
