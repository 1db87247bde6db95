"""Topic names, and the forms of the messages that are read back. Anything else that arrives is dropped."""

import json
import struct
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar
from urllib.parse import quote, unquote

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from .._support.files import DEEPEST, too_deep

VERSION = 1
LARGEST_MESSAGE = 8 << 20
_BATCH_HEAD = struct.Struct("<4sQI")  # mark, index of the first row, values a row
_BATCH_MARK = b"TWR1"

RunId = Annotated[str, Field(pattern=r"^[0-9]{8}-[0-9]{6}-[0-9a-f]{8}$")]
Count = Annotated[int, Field(ge=0, lt=2**53)]
Name = Annotated[str, Field(min_length=1, max_length=64)]


def topic(rig: str, *leaves: str) -> str:
    """Whatever MQTT would read as a level or a wildcard is percent-encoded, so a rig may have any name."""
    level = "".join(
        quote(letter, safe="") if letter in "/+#%" or not letter.isprintable() else letter for letter in rig
    )
    return "/".join(["tweezer", level, *leaves])


def split(name: str) -> tuple[str, str]:
    """The rig, and what follows it."""
    _, level, leaves = [*name.split("/", 2), "", ""][:3]
    return unquote(level), leaves


def encode(content: Mapping[str, Any]) -> bytes:
    return json.dumps({"v": VERSION, **content}, allow_nan=False).encode()


def pack_batch(first: int, width: int, rows: bytes) -> bytes:
    return _BATCH_HEAD.pack(_BATCH_MARK, first, width) + rows


def unpack_batch(payload: bytes, width: int) -> tuple[int, bytes] | None:
    rows = payload[_BATCH_HEAD.size :]
    if not rows or len(rows) % (8 * width):
        return None
    mark, first, its_width = _BATCH_HEAD.unpack_from(payload)
    return (first, rows) if (mark, its_width) == (_BATCH_MARK, width) and first < 2**53 else None


class Message(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)
    v: Literal[1] = 1
    run: RunId


class EndingForm(BaseModel):
    ended: Literal["completed", "stopped", "fault", "crashed"]
    reason: str = Field(max_length=4096)
    ticks_run: Count | None
    missed: Count | None
    parked: bool | None
    too_old: Count | None = None


class Offer(Message):
    """On `state` and `offer`: how much of a run there is."""

    state: Name
    rows: Count = 0
    events: Count = 0
    laws: Count = 0
    ending: EndingForm | None = None
    last: bool = False  # nothing will be sent again
    meta: dict[str, Any] | None = None
    folder: str = ""  # on the rig


class Have(Message):
    """On `have`: how much of it a logger holds without a gap, and up to which row it wants more."""

    logger: Name
    rows: Count
    until: Count
    events: Count
    laws: Count
    ended: bool


class Event(Message):
    model_config = ConfigDict(extra="allow")
    number: Count


class Envelope(Message):
    """On `cmd`; the other keys are the command."""

    model_config = ConfigDict(extra="allow")
    id: Name
    expires_unix_s: float


class Ack(Message):
    id: Name
    ok: bool
    reason: str = ""
    tick: Count | None = None
    learning: bool = False  # whether the run proper has yet to begin


Form = TypeVar("Form", bound=Message)


def parse(form: type[Form], payload: bytes) -> Form | None:
    try:
        message = form.model_validate_json(payload)
    except ValidationError:
        return None
    return None if too_deep(message.model_dump(), DEEPEST + 2) else message
