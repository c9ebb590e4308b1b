"""Whatever is written into a setting, the answer is a configuration or an `InputError`."""

from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st

from streamproc.config.load import load_config
from streamproc.config.root import Config
from streamproc.config.section import Section
from streamproc.errors import InputError
from streamproc.pipeline.memory import estimate_mb

KEYS = [
    f"{table}.{key}"
    for table, field in Config.model_fields.items()
    if isinstance(field.default, Section)
    for key in type(field.default).model_fields
]
SCALARS = st.sampled_from(
    ["nan", "-inf", "1e308", "1e-320", "0", "-1", "true", "''", "1979-05-27", "9" * 400]
)
VALUES = st.recursive(
    SCALARS | st.integers().map(str) | st.text("a1.=[]{}'\"\\\n\0é", max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | inner.map(lambda value: f"{{rows = {value}}}")
    ),
    max_leaves=4,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.sampled_from(["airglow", "turntable"]), st.sampled_from([*KEYS, *Config.model_fields]), VALUES)
def test_any_setting_loads_or_is_refused(preset, key, value):
    with suppress(InputError):
        config = load_config(preset, [f"{key}={value}"])
        assert Config.model_validate_json(config.model_dump_json(exclude_unset=True)).daemon == config.daemon
        assert all(megabytes >= 0 for megabytes in estimate_mb(config, (8, 8), 1).values())
