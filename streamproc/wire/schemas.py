"""Writes JSON Schema and a sample of every message: `python -m streamproc.wire.schemas DIR`."""

import json
import sys
from pathlib import Path

import msgpack

from streamproc.wire.codec import encode
from streamproc.wire.samples import sample_messages


def schema_files() -> dict[str, str]:
    """File name to text. A sample holds the map as JSON and every part in hexadecimal."""
    files = {}
    for message in sample_messages():
        schema = type(message).model_json_schema()
        schema["$schema"] = "https://json-schema.org/draft/2020-12/schema"
        schema["required"] = ["v", "kind", *schema.get("required", ())]
        parts = encode(message)
        sample = {"map": msgpack.unpackb(parts[1]), "parts_hex": [part.hex() for part in parts]}
        files[f"{message.kind}.schema.json"] = json.dumps(schema, indent=1, sort_keys=True) + "\n"
        files[f"{message.kind}.sample.json"] = json.dumps(sample, indent=1) + "\n"
    return files


if __name__ == "__main__":
    for name, text in schema_files().items():
        (Path(sys.argv[1]) / name).write_text(text, encoding="utf-8")
