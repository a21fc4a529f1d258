"""Signs seeded messages with dkimpy, changes them, and prints them as lines of JSON.

    dkim_cases.py damage COUNT    whole and damaged mail, with dkimpy's verdict on each
    dkim_cases.py lists           mail after the changes that Mailman 2 and 3 make
    dkim_cases.py arc             ARC chains of several lengths and kinds

The first line maps DNS names to key records. Messages are Latin-1, so that any byte fits in JSON.
"""

import base64
import copy
import email
import itertools
import json
import quopri
import random
import re
import runpy
import subprocess
import sys
from email.header import Header
from email.mime.text import MIMEText
from email.utils import formataddr, getaddresses, parseaddr
from pathlib import Path

import dkim
import nacl.signing

DOMAIN = b"author.test"
FORMS = list(itertools.product([b"simple", b"relaxed"], repeat=2))
rng = random.Random(6376)


def openssl(*arguments, given=None):
    return subprocess.run(["openssl", *arguments], input=given, capture_output=True, check=True).stdout


def rsa_key(bits, layout):
    private = openssl("genrsa", "-traditional", str(bits))
    public = openssl("rsa", layout, "-outform", "DER", given=private)
    return b"rsa-sha256", private, b"v=DKIM1; p=" + base64.b64encode(public)


def ed25519_key():
    key = nacl.signing.SigningKey(rng.randbytes(32))
    public = base64.b64encode(bytes(key.verify_key))
    return b"ed25519-sha256", base64.b64encode(bytes(key)), b"v=DKIM1; k=ed25519; p=" + public


KEYS = {b"small": rsa_key(1024, "-RSAPublicKey_out"), b"large": rsa_key(2048, "-pubout"), b"curve": ed25519_key()}
RECORDS = {selector + b"._domainkey." + DOMAIN: record for selector, (_, _, record) in KEYS.items()}


def sign(message, selector, names, form, algorithm=None, length=False):
    usual_algorithm, private, _ = KEYS[selector]
    options = {"canonicalize": form, "include_headers": names, "length": length}
    return dkim.sign(message, selector, DOMAIN, private, signature_algorithm=algorithm or usual_algorithm, **options)


def verifies(message):
    try:
        return dkim.verify(message, dnsfunc=lambda name, timeout: RECORDS.get(name.lower().rstrip(b".")))
    except dkim.DKIMException:
        return False


def emit(message, **facts):
    print(json.dumps({"message": message.decode("latin-1"), "dkimpy": bool(verifies(message)), **facts}))


def text(pieces, most):
    return b"".join(rng.choices(pieces, k=rng.randint(0, most)))


def random_field():
    name = rng.choice([b"To", b"to", b"Subject", b"SUBJECT", b"Cc", b"X-Note", b"X-Other"])
    value = text([b"word", b" ", b"  ", b"\t", b"\r\n x", b"\r\n\t y", b":", b"; b=", b"\xc3\xa9", b"\xff"], 6)
    return name + b":" + value + b"\r\n"


def random_body():
    lines = text([b"some words", b"x" * 200, b" ", b"\t", b"\r\n", b"\r\n", b" \r\n", b".", b"\0", b"\xe9", b"\r."], 30)
    return rng.choice([lines + b"\r\n"] * 6 + [lines + b"end", b"", b"\r\n\r\n", b" \r\n"])


def replace_one(pattern, replacement, data):
    places = list(re.finditer(pattern, data))
    if not places:
        return data
    place = rng.choice(places)
    return data[: place.start()] + replacement + data[place.end() :]


def damage(signature, fields, body):
    """Some of these are harmless under some forms, which is what the two verifiers must agree on."""
    place = rng.randrange(len(fields))
    match rng.randrange(14):
        case 0:
            body = replace_one(rb"[a-z]", b"Q", body)
        case 1:
            body = replace_one(rb" ", b" \t", body)
        case 2:
            body = replace_one(rb"\r\n", rng.choice([b" \r\n", b"\r\n\r\n"]), body)
        case 3:
            body += rng.choice([b"\r\n\r\n", b"more\r\n", b" \r\n"])
        case 4:
            body = body[: rng.randint(0, len(body))].rstrip(b" \t\r")
        case 5:
            fields[place] = replace_one(rb"(?<!\n) ", rng.choice([b"  ", b"\r\n "]), fields[place])
        case 6:
            name, value = fields[place].split(b":", 1)
            fields[place] = name.swapcase() + b":" + value
        case 7:
            fields[place] = fields[place][:-2] + rng.choice([b"x\r\n", b" \r\n"])
        case 8:
            del fields[place]
        case 9:
            fields.insert(place, rng.choice([random_field(), b"From: other@author.test\r\n"]))
        case 10:
            rng.shuffle(fields)
        case 11:
            signature = replace_one(rb"; ", rng.choice([b";  ", b";\r\n\t", b"; z=1; ", b"; v=1; ", b";; "]), signature)
        case 12:
            signature = replace_one(rb"\b(v|a|c|d|s|h|bh|b|l)=", b"y=", signature)
        case 13:
            signature = re.sub(rb"( b=.{4})(.{4})", rng.choice([rb"\1\r\n \2", rb"\1AAAA"]), signature)
    return signature, fields, body


def damaged_mail(count):
    for number in range(count):
        fields = [b"From: Al <al@author.test>\r\n"] + [random_field() for _ in range(rng.randint(0, 7))]
        rng.shuffle(fields)
        names = [b"from", *rng.choices([b"from", b"to", b"subject", b"cc", b"x-note", b"date"], k=rng.randint(0, 8))]
        rng.shuffle(names)
        selector = rng.choices(list(KEYS), [8, 1, 9])[0]
        form, body, algorithm, quirk = rng.choice(FORMS), random_body(), None, None
        if number % 100 == 0:
            selector, algorithm, quirk = b"small", b"rsa-sha1", "sha1"
        elif number % 100 == 1:
            form, body, quirk = (form[0], b"relaxed"), body + b"end ", "space at the very end"
        length = not quirk and rng.random() < 0.25
        signature = sign(b"".join(fields) + b"\r\n" + body, selector, names, form, algorithm, length)
        if not quirk and rng.random() < 0.6:
            signature, fields, body = damage(signature, fields, body)
        emit(signature + b"".join(fields) + b"\r\n" + body, quirk=quirk)


PARTS = (
    b"--b1\nContent-Type: text/plain; charset=UTF-8\n\nHello.\n\n"
    b"--b1\nContent-Type: text/html; charset=UTF-8\n\n<p>Hello.</p>\n\n--b1--\n"
)
UTF8 = "Grüße aus Köln.\n\n-- \nAl\n".encode()
LONG_LINE = ("Grüße, and 1 + 1 = 2. " * 9 + "\n").encode()
ENCODED = b"\nContent-Transfer-Encoding: "
POSTS = {
    "no MIME": (b"", b"Hello.\n"),
    "ascii": (b'text/plain; charset="UTF-8"', b"Hello.\n\n-- \nAl\n"),
    "flowed": (b"text/plain; charset=UTF-8; format=flowed" + ENCODED + b"7bit", b"Hello \nall.\n\n"),
    "8bit": (b"text/plain; charset=utf-8" + ENCODED + b"8bit", UTF8),
    "base64": (b'text/plain; charset="utf-8"' + ENCODED + b"base64", base64.encodebytes(UTF8 * 4 + b"end")),
    "quoted": (b'text/plain; charset="UTF-8"' + ENCODED + b"quoted-printable", quopri.encodestring(LONG_LINE)),
    "latin-1": (b"text/plain; charset=iso-8859-1" + ENCODED + b"quoted-printable", b"Gr=FC=DFe.\n"),
    "html": (b"text/html; charset=utf-8" + ENCODED + b"7bit", b"<p>Hello.</p>\n"),
    "alternative": (b'multipart/alternative; boundary="b1"', PARTS),
    "mixed": (b'multipart/mixed; boundary="b1"', b"This is MIME.\n" + PARTS),
}
FOOTERS = {
    2: "_" * 47 + "\nTalk mailing list\ntalk@lists.test\nhttps://lists.test/mailman/listinfo/talk\n",
    3: "-- \nTalk mailing list -- talk@lists.test\nTo unsubscribe send an email to talk-leave@lists.test\n",
}
SIGNED = b"from to cc subject date reply-to sender list-id mime-version content-type content-transfer-encoding".split()


def put(post, name, value):
    del post[name]
    post[name] = value


def append_footer(post, footer, list_charset):
    own_charset = post.get_content_charset("us-ascii")
    content = post.get_payload(decode=True).decode(own_charset).removesuffix("\n") + "\n" + footer
    del post["Content-Transfer-Encoding"]
    post.set_payload(content, list_charset if content.isascii() else own_charset)


def attach_footer(post, footer, list_charset):
    if post.get_content_type() != "multipart/mixed":
        inner = copy.deepcopy(post)
        for name in list(post):
            del (post if name.startswith("Content-") else inner)[name]
        post["Content-Type"] = "multipart/mixed"
        post.set_payload([inner])
    part = MIMEText(footer, "plain", list_charset)
    part["Content-Disposition"] = "inline"
    post.attach(part)


def distribute(message, version, list_charset, moves_from_to):
    post = email.message_from_bytes(message)
    subject = "[Talk] " + post["Subject"].replace("[Talk] ", "")
    put(post, "Subject", Header(subject, list_charset) if version == 3 else subject)
    post["List-Id"] = "<talk.lists.test>"
    post["List-Post"] = "<mailto:talk@lists.test>"
    if version == 2:
        post["Sender"] = '"Talk" <talk-bounces@lists.test>'
    if moves_from_to:
        author = parseaddr(post["From"])
        put(post, moves_from_to, ", ".join(map(formataddr, [*getaddresses(post.get_all(moves_from_to, [])), author])))
        put(post, "From", formataddr((author[0] + " via Talk", "talk@lists.test")))
    if moves_from_to == "Cc":
        put(post, "Reply-To", "talk@lists.test")
    add_footer = append_footer if post.get_content_type() == "text/plain" else attach_footer
    add_footer(post, FOOTERS[version], list_charset)
    return post.as_bytes().replace(b"\n", b"\r\n")


def list_mail():
    settings = itertools.product(POSTS, FOOTERS, ["us-ascii", "utf-8"], [None, "Reply-To", "Cc"])
    for kind, version, list_charset, moves_from_to in settings:
        content_type, body = POSTS[kind]
        header = b"From: %s <al@author.test>\nTo: talk@lists.test\n%sSubject: %s\n" % (
            rng.choice([b"Al Doe", b'"Al Doe"', b'"Doe, Al"']),
            rng.choice([b"", b"Cc: Bo <bo@other.test>\n"]),
            rng.choice([b"Lunch", b"Re: Lunch", b"Re: [Talk] Lunch"]),
        )
        if content_type:
            header += b"MIME-Version: 1.0\nContent-Type: " + content_type + b"\n"
        message = header + b"\n" + body
        names = SIGNED if content_type else SIGNED[:8]
        signature = sign(message, rng.choice([b"small", b"curve"]), names, (b"relaxed", rng.choice(FORMS)[1]))
        changed = distribute(signature.replace(b"\r", b"") + message, version, list_charset, moves_from_to)
        title = f"{kind}, Mailman {version}, {list_charset}, {moves_from_to}"
        emit(changed, title=title, rewritten=bool(moves_from_to))


def sealed_mail():
    # An import would leave compiled files in the checkout.
    seal = runpy.run_path(str(Path(__file__).with_name("arc_seal.py")))["seal"]

    def sealed(message, selector, **options):
        return seal(message, DOMAIN, KEYS[selector][1], b"spf=pass smtp.mailfrom=al@author.test", selector, **options)

    def lookup(name, timeout):
        return RECORDS.get(name.rstrip(b"."))

    message = b"From: al@author.test\r\nTo: talk@lists.test\r\nSubject: lunch\r\n\r\nHello.\r\n"
    two = sealed(sealed(message, b"small").replace(b"lunch", b"[Talk] lunch"), b"large")
    assert dkim.arc_verify(two, dnsfunc=lookup)[0] == dkim.CV_Pass
    emit(two, title="two")
    emit(sealed(message, b"curve", length=8), title="length")
    for count in range(1, 52):
        message = sealed(message, b"curve")
        if count >= 50:
            emit(message, title=str(count))


if __name__ == "__main__":
    print(json.dumps({name.decode(): record.decode() for name, record in RECORDS.items()}))
    if sys.argv[1] == "lists":
        list_mail()
    elif sys.argv[1] == "arc":
        sealed_mail()
    else:
        damaged_mail(int(sys.argv[2]))
