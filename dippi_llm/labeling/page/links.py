"""The coders' names, and the secrets in their links.

A secret is made from a random word in the record and a key in the user's own folder. So it is
the same at each start, and whoever is sent the record cannot work it out.
"""

import hmac
import secrets
from collections.abc import Sequence
from contextlib import suppress

import platformdirs

from dippi_llm.cells.spelling import name_key
from dippi_llm.errors import InputError, listing, option, suggestion, warn
from dippi_llm.labeling.entries import EARLIER
from dippi_llm.labeling.labeling import Labeling, record_behind
from dippi_llm.labeling.record import LabelRecord


class Links:
    def __init__(self, record: LabelRecord, coders: Sequence[str]) -> None:
        self._record, self._coders, self._key = record, coders, _own_key()

    def of(self, coder: str) -> str:
        name = f"link of {coder}"
        word = self._record.setting(name) or self._record.setting(name, secrets.token_hex(16))
        return hmac.new(self._key, word.encode(), "sha256").hexdigest()[:32]

    def revoke(self, coder: object) -> None:
        if coder not in self._coders:
            raise InputError(f"There is no coder {coder!r}. {suggestion(coder, self._coders)}")
        self._record.replace_setting(f"link of {coder}", secrets.token_hex(16))


def coders_for(labeling: Labeling, named: Sequence[str], user: str) -> list[str]:
    """Those `named`, as the record spells them; or else those last named, or the `user`."""
    record = record_behind(labeling)
    history, last = record.history(), record.setting("coders") or []
    answered = {one.coder for one in history.entries if one.kind != "copy"} - {"", EARLIER}
    known = [*last, *sorted(answered)]
    spelled, coders = {name_key(name): name for name in known}, []
    for name in named or last or [user]:
        if not name.strip():
            raise InputError(f"{option('coder')} needs a name.")
        coders.append(name if name in known else spelled.setdefault(name_key(name), name))
        if coders[-1] != name:
            warn(f"The coder {name!r} is taken to be {coders[-1]!r}.")
    coders = list(dict.fromkeys(coders))
    new, absent = [one for one in coders if one not in known], sorted(answered - set(coders))
    if new and absent:
        warn(
            f"The record has answers from {listing(absent)}, and none from {listing(new)}. If that "
            f"is one person, stop and give the earlier name as {option('coder')}, or they will be "
            "their own second opinion."
        )
    if named:
        record.replace_setting("coders", coders)
    return coders


def _own_key() -> bytes:
    path, key = platformdirs.user_state_path("dippi_llm") / "link-key", secrets.token_bytes(32)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):
            path.touch(mode=0o600, exist_ok=False)
        if len(kept := path.read_bytes()) == len(key):
            return kept
        path.write_bytes(key)
    except OSError as error:
        warn(f"The links will change at the next start, since {path} cannot be kept: {error}")
    return key
