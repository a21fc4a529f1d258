#!/usr/bin/python3
"""Copies a message from stdin to stdout, with CRLF line ends and one more ARC set on top.

    arc_seal.py DOMAIN KEYFILE RESULTS [FIELD:FIELD...]

The selector is `s`. KEYFILE holds an RSA key in PEM, or the base64 seed of an Ed25519 key. The seal says cv=pass of
any earlier sets, without checking them.
"""

import base64
import hashlib
import re
import sys
from pathlib import Path

import dkim
import nacl.signing

RELAXED = dkim.CanonicalizationPolicy.from_c_value(b"relaxed/relaxed")
SET = [b"arc-authentication-results", b"arc-message-signature", b"arc-seal"]
SIGNED = [b"from", b"to", b"cc", b"subject", b"date", b"message-id"]


def seal(message, domain, private, results, selector=b"s", length=None, signed=SIGNED):
    """Works a level below `ARC.sign`, which rewrites the results and takes cv= from them."""
    message = re.sub(rb"\r?\n", b"\r\n", message)
    if b"-----BEGIN" in private:
        algorithm, key = b"rsa-sha256", dkim.parse_pem_private_key(private)
    else:
        algorithm, key = b"ed25519-sha256", nacl.signing.SigningKey(base64.b64decode(private))
    signer = dkim.ARC(message)
    signer.signature_algorithm, signer.hasher = algorithm, hashlib.sha256
    instance = 1 + sum(name.lower() == b"arc-seal" for name, _ in signer.headers)
    added = []

    def add(name, value):
        signer.headers.insert(0, (name, value))
        added.insert(0, name + b": " + value)

    def sign(name, tags, covered):
        common = [(b"i", b"%d" % instance), (b"a", algorithm), (b"d", domain), (b"s", selector)]
        add(name, signer.gen_header([*common, *tags, (b"b", b"0" * 60)], covered, RELAXED, name, key))

    add(b"ARC-Authentication-Results", b"i=%d; %s; %s\r\n" % (instance, domain, results))
    digest = base64.b64encode(hashlib.sha256(RELAXED.canonicalize_body(signer.body)[:length]).digest())
    tags = [(b"c", b"relaxed/relaxed"), (b"h", b" : ".join(signed)), (b"bh", digest)]
    sign(b"ARC-Message-Signature", tags if length is None else [*tags, (b"l", b"%d" % length)], signed)
    sign(b"ARC-Seal", [(b"cv", b"none" if instance == 1 else b"pass")], (SET * instance)[:-1])
    return b"".join(added) + message


if __name__ == "__main__":
    domain, keyfile, results, *names = sys.argv[1:]
    fields = names[0].lower().encode().split(b":") if names else SIGNED
    sealed = seal(sys.stdin.buffer.read(), domain.encode(), Path(keyfile).read_bytes(), results.encode(), signed=fields)
    sys.stdout.buffer.write(sealed)
