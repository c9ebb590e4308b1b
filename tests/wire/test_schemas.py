import json
import re
from pathlib import Path

import jsonschema
import msgpack
import pytest

from streamproc.wire.codec import decode
from streamproc.wire.inbound import INBOUND
from streamproc.wire.outbound import OUTBOUND
from streamproc.wire.schemas import schema_files

ROOT = Path(__file__).parents[2]
KINDS = INBOUND | OUTBOUND


def test_the_schemas_are_current():
    on_disk = {path.name: path.read_text(encoding="utf-8") for path in (ROOT / "schemas").glob("*.json")}
    assert on_disk == schema_files(), "run `make schemas`"


@pytest.mark.parametrize("kind", KINDS)
def test_each_sample_fits_its_schema_and_decodes(kind):
    schema, sample = (
        json.loads((ROOT / "schemas" / f"{kind}.{role}.json").read_text()) for role in ("schema", "sample")
    )
    jsonschema.validate(sample["map"], schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(sample["map"] | {"v": 2}, schema)
    parts = [bytes.fromhex(part) for part in sample["parts_hex"]]
    assert msgpack.unpackb(parts[1]) == sample["map"]
    assert decode(parts, KINDS).kind == kind


@pytest.mark.parametrize("kind", KINDS)
def test_every_field_is_documented(kind):
    page = (ROOT / "docs" / "reference" / "messages.md").read_text(encoding="utf-8")
    assert {kind, *KINDS[kind].model_fields} <= set(re.findall(r"`(\w+)[`=]", page))


def test_nothing_is_unpickled():
    """But for the kernel cache: its files are machine code in Numba's own format, and never users' data."""
    paths = set((ROOT / "streamproc").rglob("*.py")) - {ROOT / "streamproc" / "kernel_cache.py"}
    sources = (path.read_text(encoding="utf-8") for path in paths)
    assert not any(re.search(r"import pickle|from pickle|allow_pickle=True|_pyobj", text) for text in sources)
