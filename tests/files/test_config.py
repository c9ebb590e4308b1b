from pathlib import Path

import pytest
from structlog.testing import capture_logs

from streamproc.config.load import load_config, preset_names
from streamproc.config.root import Config
from streamproc.errors import InputError

CLEAN = """# Zoë's set
[source]
channel = "blue"
flat = 'flats/white.tif'

[volume]
lower = [-1, -1, -1]
upper = [1, 1, 1.5]
voxel = 0.25

[solver]
method = "kaczmarz"
"""


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides, encoding="utf-8"):
        (tmp_path / "my.toml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "my.toml", overrides)

    return load


def test_values(load):
    config = load(CLEAN)
    assert (config.source.channel, config.source.flat) == ("blue", Path("flats/white.tif"))
    assert (config.volume.upper, config.volume.voxel, config.solver.method) == ((1, 1, 1.5), 0.25, "kaczmarz")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(load, encoding):
    assert load(CLEAN.replace("\n", "\r\n"), encoding=encoding) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[solver]\nmethod", "[Solver]\nMETHOD"),
        ("kaczmarz", "Kaczmarz"),
        ("blue", "BLUE"),
        ("flats/", "flats\\"),
        ("voxel =", "voxel\u00a0="),
        ("0.25", '"0.25"'),
    ],
)
def test_other_spellings(load, old, new):
    assert load(CLEAN.replace(old, new), "solver.step=5") == load(CLEAN, "Solver.Step=5")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("voxel", "voxle", "line 9: volume: unknown key 'voxle'; did you mean 'voxel'"),
        ("[solver]", "[solvers]", "line 11: unknown key 'solvers'; did you mean 'solver'"),
        ("[solver]\n", "", "line 11: volume: unknown key 'method'; did you mean 'solver.method'"),
        ("0.25", "-1", "line 9: volume.voxel: .*greater than 0"),
        ("0.25", "nan", "line 9: volume.voxel: .*finite"),
        ("0.25", "0,25", "line 9: not valid TOML.*decimals with a point"),
        ("1, 1.5]", "1, -2]", "line 6: volume: lower must be below upper"),
        ('"blue"', "blue", "line 3: not valid TOML.*quotes"),
        ('"blue"', '"cyan"', "line 3: source.channel: .*'red'"),
        ("'flats/white.tif'", '"flats\\white.tif"', "line 4: not valid TOML.*single quotes"),
        ("'flats/white.tif'", '"flats\\new.tif"', "flat: .*single quotes"),
        ("voxel = 0.25", "voxel = 0.25\nVoxel = 1", "voxel is set twice"),
        ("# Zoë's set", 'extends = "turntabel"', "Did you mean 'turntable'"),
    ],
)
def test_faults_name_file_line_and_cause(load, old, new, cause):
    with pytest.raises(InputError, match=rf"my\.toml.*{cause}"):
        load(CLEAN.replace(old, new))


def test_overrides_apply_in_order_and_take_back_the_alternative(load):
    config = load(CLEAN, "solver.method=mlem", "solver.step=7", "solver.step = 5", "volume.shape=[2, 3, 4]")
    assert (config.solver.method, config.solver.step) == ("mlem", 5)
    assert (config.volume.shape, config.volume.voxel, config.volume.upper) == ((2, 3, 4), None, (1, 1, 1.5))
    assert load_config(None, [r"source.flat=flats\new.tif"]).source.flat == Path("flats/new.tif")


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("volume.voxel=0", "^volume.voxel: "),
        ("solver.relaxaton=1", "^solver: .*did you mean 'relaxation'"),
        ("voxel=1", "did you mean 'volume.voxel'"),
        ("volume=3", "^volume: "),
        ("volume.voxel", "--set takes key=value"),
    ],
)
def test_a_wrong_override_does_not_blame_the_file(load, override, cause):
    with pytest.raises(InputError, match=cause):
        load(CLEAN, override)


def test_a_file_extends_a_preset(load):
    config = load('extends = "turntable"\n[volume]\nvoxel = 0.5\n')
    assert (config.volume.lower, config.volume.voxel, config.volume.shape) == ((-1, -1, -1), 0.5, None)


def test_names_of_sensors_keep_their_case(load):
    assert load("[calibration.sensors.Left]\nBias_DN = 7\n").calibration.detector("Left").bias_dn == 7


@pytest.mark.parametrize("preset", preset_names())
def test_presets_survive_being_stored(preset):
    config = load_config(preset)
    assert Config.model_validate_json(config.model_dump_json()).volume == config.volume


@pytest.mark.parametrize(
    ("line", "encoding", "warns"),
    [
        ('out = "итоги"', "cp1251", True),
        ('out = "out"  # итоги', "cp1251", False),
        ('out = "итоги"', "utf-8-sig", False),
        ('out = "итоги"', "utf-16", False),
    ],
)
def test_a_value_in_a_code_page_is_pointed_out(tmp_path, line, encoding, warns):
    (tmp_path / "rig.toml").write_text(f"[daemon]\n{line}\n", encoding)
    with capture_logs() as logs:
        load_config(tmp_path / "rig.toml")
    assert [each["fix"] for each in logs] == ["save the file as UTF-8"] * warns
